//! Reads requests' bodies, and writes responses.

use http_body_util::{BodyExt, Full, Limited};
use hyper::StatusCode;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::api::Refusal;

pub(super) const TEXT: &str = "text/plain; charset=utf-8";
const MAX_BODY_BYTES: usize = 64 << 10;
/// Under this policy, a title that got into the page as markup could run and reach nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

pub(super) type Response = hyper::Response<Full<Bytes>>;

pub(super) async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, Refusal> {
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(|_| {
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is cut short, or over 64 KiB")
    })?;
    serde_json::from_slice(&body.to_bytes()).map_err(|error| {
        // serde quotes a string that is in the wrong place, and that may be a URL with a password.
        let said = error.to_string();
        let said = match (said.find('"'), said.rfind('"')) {
            (Some(first), Some(last)) => format!("{}...{}", &said[..=first], &said[last..]),
            _ => said,
        };
        Refusal::new(StatusCode::BAD_REQUEST, format!("the body is not the JSON expected: {said}"))
    })
}

pub(super) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let text = serde_json::to_string(value).expect("the API's types have no maps");
    respond(status, "application/json", text + "\n")
}

pub(super) fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
