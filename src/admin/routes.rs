//! What each path on the admin port answers.

use std::net::IpAddr;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::api::{NewRestart, Refusal, Selection, SetDrain};
use super::{Backend, guard};

const MAX_BODY_BYTES: usize = 64 << 10;
const TEXT: &str = "text/plain; charset=utf-8";
/// Under this policy, a title that got into the page as markup could run and reach nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";
/// The files of the status page, each with its path and media type.
const PAGE: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
];

type Response = hyper::Response<Full<Bytes>>;

pub(super) async fn answer(
    backend: &impl Backend,
    peer: IpAddr,
    request: Request<Incoming>,
) -> Response {
    let is_api = request.uri().path().starts_with("/api/");
    route(backend, peer, request).await.unwrap_or_else(|refusal| {
        let mut response = if is_api {
            json(refusal.status, &refusal)
        } else {
            respond(refusal.status, TEXT, format!("{refusal}\n"))
        };
        if refusal.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    })
}

async fn route(
    backend: &impl Backend,
    peer: IpAddr,
    request: Request<Incoming>,
) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    let path = head.uri.path();
    let ok = StatusCode::OK;
    let method = if head.method == Method::HEAD { Method::GET } else { head.method };
    // These name no viewer and no title, and monitors ask for them by any host name.
    if !matches!(path, "/metrics" | "/healthz") {
        guard::admit(&backend.config().admin, peer, &method, &head.headers)?;
    }
    let missing = |what| Refusal::new(StatusCode::NOT_FOUND, what);
    let preload = path.strip_prefix("/api/preloads/").and_then(|id| id.parse().ok());
    let file = PAGE.iter().find(|(name, ..)| *name == path);
    Ok(match (method, path) {
        (Method::GET, "/metrics") => {
            respond(ok, "text/plain; version=0.0.4; charset=utf-8", backend.metrics())
        }
        (Method::GET, "/healthz") if backend.is_intercepting() => respond(ok, TEXT, "ok\n"),
        (Method::GET, "/healthz") => {
            respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not intercepting\n")
        }
        (Method::GET, "/api/status") => json(ok, &backend.status()),
        (Method::GET, "/api/history") => json(ok, &backend.history()),
        (Method::GET, "/api/titles") => {
            json(ok, &backend.titles(selection(head.uri.query())?).await)
        }
        (Method::GET, "/api/preloads") => json(ok, &backend.preloads()),
        (Method::POST, "/api/preloads") => {
            json(StatusCode::ACCEPTED, &backend.preload(read(body).await?)?)
        }
        (Method::POST, "/api/purge") => json(ok, &backend.purge(read(body).await?).await?),
        (Method::GET, "/api/drain") => json(ok, &backend.drain()),
        (Method::POST, "/api/drain") => {
            let SetDrain { draining } = read(body).await?;
            backend.set_draining(draining);
            json(ok, &backend.drain())
        }
        (Method::GET, "/api/restart") => json(ok, &backend.restart()),
        (Method::POST, "/api/restart") => {
            let NewRestart {} = read(body).await?;
            backend.request_restart();
            json(StatusCode::ACCEPTED, &backend.restart())
        }
        (Method::DELETE, _) if let Some(id) = preload => {
            json(ok, &backend.cancel_preload(id).ok_or_else(|| missing("no preload has this id"))?)
        }
        (Method::GET, _) if let Some(&(_, kind, content)) = file => respond(ok, kind, content),
        _ => {
            let allowed = match path {
                "/metrics" | "/healthz" | "/api/status" | "/api/history" | "/api/titles" => "GET",
                "/api/preloads" | "/api/drain" | "/api/restart" => "GET, POST",
                "/api/purge" => "POST",
                _ if preload.is_some() => "DELETE",
                _ if file.is_some() => "GET",
                _ => return Err(missing("try /, /metrics, /healthz or /api/status")),
            };
            let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}"));
            let mut response = json(refusal.status, &refusal);
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
            response
        }
    })
}

fn selection(query: Option<&str>) -> Result<Selection, Refusal> {
    let mut selection = Selection::default();
    for parameter in query.unwrap_or_default().split_terminator('&') {
        match parameter.split_once('=') {
            Some(("order", order @ ("name" | "recent"))) => {
                selection.recent_first = order == "recent"
            }
            Some(("offset", offset)) if let Ok(offset) = offset.parse() => {
                selection.offset = offset
            }
            _ => {
                let wanted = "the parameters are order=name, order=recent and offset=NUMBER";
                return Err(Refusal::new(StatusCode::BAD_REQUEST, wanted));
            }
        }
    }
    Ok(selection)
}

async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, Refusal> {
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

fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let text = serde_json::to_string(value).expect("the API's types have no maps");
    respond(status, "application/json", text + "\n")
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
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
