//! The way between siblings: HTTP/2 in TLS, with a key that comes of the shared secret.
//!
//! Every request is a POST with a JSON body. What is said is in [`crate::engine::loan`].

mod client;
mod identity;
mod server;

pub use client::{Client, Error};
pub use server::{Answer, serve};

/// What a sibling can be asked. The name is the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
pub enum Route {
    #[strum(serialize = "/v1/offer")]
    Offer,
    #[strum(serialize = "/v1/segment")]
    Segment,
    #[strum(serialize = "/v1/confirm")]
    Confirm,
    #[strum(serialize = "/v1/preload")]
    Preload,
    #[strum(serialize = "/v1/progress")]
    Progress,
    #[strum(serialize = "/v1/cancel")]
    Cancel,
}

/// Runs hyper's tasks on the daemon's one thread.
#[derive(Clone, Copy, Debug)]
pub struct Local;

impl<F: Future + 'static> hyper::rt::Executor<F> for Local {
    fn execute(&self, task: F) {
        tokio::task::spawn_local(task);
    }
}
