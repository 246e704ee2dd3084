//! The configuration in force, which a reload replaces.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::config::{self, Config};

#[derive(Clone)]
pub struct CurrentConfig(Rc<RefCell<Current>>);

struct Current {
    path: PathBuf,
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
    /// Reads the file, and those that it names.
    pub fn load(path: &Path) -> Result<Self, config::Error> {
        let texts = ConfigTexts { started: Config::read(path)?, reloaded: None };
        let mut config = Config::parse_file(path, &texts.started)?;
        config.read_accounts()?;
        Ok(Self::of(path, config, Vec::new(), texts))
    }

    /// `path` is where the texts have been read. A file of credentials that has gone bad since they
    /// were checked is done without, because viewers may be waiting for the end of a restart.
    pub fn new(path: &Path, texts: ConfigTexts) -> Result<Self, config::Error> {
        let started = Config::parse_file(path, &texts.started)?;
        let (mut config, restart_needed) = match &texts.reloaded {
            Some(text) => started.reloaded(Config::parse_file(path, text)?),
            None => (started, Vec::new()),
        };
        if let Err(error) = config.read_accounts() {
            log::error!("{error}");
        }
        Ok(Self::of(path, config, restart_needed, texts))
    }

    fn of(
        path: &Path,
        config: Config,
        restart_needed: Vec<&'static str>,
        texts: ConfigTexts,
    ) -> Self {
        let current = Current { path: path.into(), config: Rc::new(config), restart_needed, texts };
        Self(Rc::new(RefCell::new(current)))
    }

    pub fn path(&self) -> PathBuf {
        self.0.borrow().path.clone()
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
        let mut new = Config::parse_file(path, &text)?;
        new.read_accounts()?;
        let (config, restart_needed) = current.config.reloaded(new);
        current.config = Rc::new(config);
        current.restart_needed = restart_needed;
        current.texts.reloaded = Some(text);
        Ok(())
    }
}
