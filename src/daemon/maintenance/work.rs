//! Runs the work that a request has asked for.

use std::io;

use hyper::StatusCode;

use crate::admin::api::Refusal;

/// Does work that must not stop half done if the browser hangs up, which drops its request.
pub(super) async fn to_its_end<T: 'static>(
    work: impl Future<Output = Result<T, Refusal>> + 'static,
) -> Result<T, Refusal> {
    let outcome = tokio::task::spawn_local(work).await;
    outcome.map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
}

/// Does work with files or programs on another thread, so that no viewer waits for it.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Refusal> {
    let outcome = tokio::task::spawn_blocking(work).await.unwrap_or_else(|it| Err(it.into()));
    outcome.map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}
