//! The configuration in force, which a reload replaces.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::config::{self, Config};

#[derive(Clone)]
pub struct CurrentConfig(Rc<RefCell<Current>>);

struct Current {
    config: Rc<Config>,
    restart_needed: Vec<&'static str>,
    texts: ConfigTexts,
}

/// What the file said at start-up and at the last reload. It may say something else by now.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConfigTexts {
    pub started: String,
    pub reloaded: Option<String>,
}

impl CurrentConfig {
    /// `path` is where the texts have been read.
    pub fn new(path: &Path, texts: ConfigTexts) -> Result<Self, config::Error> {
        let config = Rc::new(Config::parse_file(path, &texts.started)?);
        let reloaded = texts.reloaded.clone();
        let current = Current { config, restart_needed: Vec::new(), texts };
        let current = Self(Rc::new(RefCell::new(current)));
        if let Some(text) = reloaded {
            current.reload(path, text)?;
        }
        Ok(current)
    }

    /// Returns the present settings, which a later reload does not change.
    pub fn get(&self) -> Rc<Config> {
        self.0.borrow().config.clone()
    }

    /// Names the settings that have changed in the file, but take effect only after a restart.
    pub fn restart_needed(&self) -> Vec<&'static str> {
        self.0.borrow().restart_needed.clone()
    }

    pub fn texts(&self) -> ConfigTexts {
        self.0.borrow().texts.clone()
    }

    /// Takes up those settings in `text` that need no restart.
    pub fn reload(&self, path: &Path, text: String) -> Result<(), config::Error> {
        let current = &mut *self.0.borrow_mut();
        let (config, restart_needed) = current.config.reloaded(Config::parse_file(path, &text)?);
        current.config = Rc::new(config);
        current.restart_needed = restart_needed;
        current.texts.reloaded = Some(text);
        Ok(())
    }
}
