//! What a preload needs of the daemon.

use std::rc::Rc;

use super::throttle::RateCap;
use crate::daemon::driver::Host;
use crate::daemon::state::{CurrentConfig, Loading, Restarts};
use crate::upstream::web::Library;

pub struct Environment {
    pub host: Host,
    pub config: CurrentConfig,
    pub loading: Loading,
    pub restarts: Restarts,
    pub library: Rc<Library>,
    pub web_cap: RateCap,
    /// Each session of a preload holds a clone of this for as long as it runs.
    pub sessions: Rc<()>,
}
