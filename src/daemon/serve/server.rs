//! What the connections to the box's own server share.

use std::rc::Rc;

use crate::daemon::driver::Host;
use crate::daemon::state::CurrentConfig;
use crate::daemon::transport::SenderPool;
use crate::upstream::web::Library;

pub struct Server {
    pub host: Host,
    pub config: CurrentConfig,
    pub senders: Rc<SenderPool>,
    pub library: Rc<Library>,
}
