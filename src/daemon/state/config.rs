//! The configuration in force, which a reload replaces.

use std::cell::RefCell;
use std::rc::Rc;

use crate::config::Config;

#[derive(Clone)]
pub struct CurrentConfig(Rc<RefCell<Current>>);

struct Current {
    config: Rc<Config>,
    restart_needed: Vec<&'static str>,
}

impl CurrentConfig {
    pub fn new(config: Config) -> Self {
        let current = Current { config: Rc::new(config), restart_needed: Vec::new() };
        Self(Rc::new(RefCell::new(current)))
    }

    /// Returns a snapshot, which a later reload does not change.
    pub fn get(&self) -> Rc<Config> {
        self.0.borrow().config.clone()
    }

    /// Names the settings that have changed in the file, but take effect only after a restart.
    pub fn restart_needed(&self) -> Vec<&'static str> {
        self.0.borrow().restart_needed.clone()
    }

    pub fn replace(&self, config: Config, restart_needed: Vec<&'static str>) {
        self.0.replace(Current { config: Rc::new(config), restart_needed });
    }
}
