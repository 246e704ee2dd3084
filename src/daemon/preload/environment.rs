//! What a preload needs of the daemon.

use std::rc::Rc;

use crate::daemon::driver::Host;
use crate::daemon::state::{CurrentConfig, Loading};
use crate::upstream::web::Library;

pub struct Environment {
    pub host: Host,
    pub config: CurrentConfig,
    pub loading: Loading,
    pub library: Rc<Library>,
}
