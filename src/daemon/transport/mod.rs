//! TCP and UDP sockets that a state machine can write to without waiting.

mod pipe;
mod sender_pool;

pub(super) use self::pipe::{Peer, Pipe, SavedPipe};
pub(super) use self::sender_pool::{Outbox, SenderPool};
