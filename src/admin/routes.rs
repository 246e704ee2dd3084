//! What each path on the admin port answers.

use std::cell::Cell;
use std::net::IpAddr;

use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use percent_encoding::percent_decode_str;

use super::api::{self, Empty, MAX_LISTED, Refusal, Selection, SetDrain};
use super::guard::{self, Need};
use super::http::{Response, TEXT, json, read, respond};
use super::{Backend, Maintenance};

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// The files of the pages, each with its path and media type.
const PAGE: [(&str, &str, &str); 9] = [
    ("/", HTML, include_str!("page/index.html")),
    ("/settings", HTML, include_str!("page/settings.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/elements.js", SCRIPT, include_str!("page/elements.js")),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/settings.js", SCRIPT, include_str!("page/settings.js")),
    ("/titles.js", SCRIPT, include_str!("page/titles.js")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
];
/// The paths of the settings page, each with its methods. Even reading them takes the token.
const MAINTENANCE: [(&str, &str); 6] = [
    ("/api/settings", "GET, POST"),
    ("/api/settings/check", "POST"),
    ("/api/settings/keep", "POST"),
    ("/api/log", "GET"),
    ("/api/report", "GET"),
    ("/api/update", "GET, PUT"),
];

/// The other end of a connection.
pub(super) struct Caller {
    pub address: IpAddr,
    /// It has shown the right to make a request that can take minutes.
    pub may_take_long: Cell<bool>,
}

pub(super) async fn answer(
    backend: &impl Backend,
    caller: &Caller,
    request: Request<Incoming>,
) -> Response {
    let is_api = request.uri().path().starts_with("/api/");
    route(backend, caller, request).await.unwrap_or_else(|refusal| {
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
    caller: &Caller,
    request: Request<Incoming>,
) -> Result<Response, Refusal> {
    let (head, body) = request.into_parts();
    let path = head.uri.path();
    let ok = StatusCode::OK;
    let method = if head.method == Method::HEAD { Method::GET } else { head.method };
    let maintenance = MAINTENANCE.iter().find(|(name, _)| *name == path);
    // These name no viewer and no title, and monitors ask for them by any host name.
    if !matches!(path, "/metrics" | "/healthz") {
        let need = if maintenance.is_some() { Need::Operator } else { Need::of(&method) };
        guard::admit(&backend.config().admin, caller.address, need, &method, &head.headers)?;
    }
    if let Some(&(_, allowed)) = maintenance {
        caller.may_take_long.set(true);
        return maintain(backend, method, path, body, allowed).await;
    }
    let missing = |what| Refusal::new(StatusCode::NOT_FOUND, what);
    let preload = path.strip_prefix("/api/preloads/").and_then(|id| id.parse().ok());
    let file = PAGE.iter().find(|(name, ..)| *name == path);
    Ok(match (method, path) {
        (Method::GET, "/metrics") => {
            respond(ok, "text/plain; version=0.0.4; charset=utf-8", backend.metrics())
        }
        (Method::GET, "/healthz") if backend.is_at_work() => respond(ok, TEXT, "ok\n"),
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
        (Method::POST, "/api/pin") => json(ok, &backend.pin(read(body).await?).await?),
        (Method::GET, "/api/drain") => json(ok, &backend.drain()),
        (Method::POST, "/api/drain") => {
            let SetDrain { draining } = read(body).await?;
            backend.set_draining(draining);
            json(ok, &backend.drain())
        }
        (Method::GET, "/api/restart") => json(ok, &backend.restart()),
        (Method::POST, "/api/restart") => {
            let Empty {} = read(body).await?;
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
                "/api/purge" | "/api/pin" => "POST",
                _ if preload.is_some() => "DELETE",
                _ if file.is_some() => "GET",
                _ => return Err(missing("try /, /metrics, /healthz or /api/status")),
            };
            wrong_method(allowed)
        }
    })
}

async fn maintain(
    backend: &impl Backend,
    method: Method,
    path: &str,
    body: Incoming,
    allowed: &'static str,
) -> Result<Response, Refusal> {
    let (ok, accepted) = (StatusCode::OK, StatusCode::ACCEPTED);
    let maintenance = backend.maintenance();
    Ok(match (method, path) {
        (Method::GET, "/api/settings") => json(ok, &maintenance.settings().await?),
        (Method::POST, "/api/settings") => {
            json(accepted, &maintenance.apply_settings(read(body).await?).await?)
        }
        (Method::POST, "/api/settings/check") => {
            let api::Settings { text } = read(body).await?;
            json(ok, &maintenance.check_settings(text).await?)
        }
        (Method::POST, "/api/settings/keep") => {
            let Empty {} = read(body).await?;
            maintenance.keep_settings().await?;
            json(ok, &Empty {})
        }
        (Method::GET, "/api/log") => json(ok, &maintenance.log().await?),
        (Method::GET, "/api/report") => {
            respond(ok, TEXT, maintenance.report(backend.status()).await?)
        }
        (Method::GET, "/api/update") => json(ok, &maintenance.update().await?),
        (Method::PUT, "/api/update") => json(accepted, &maintenance.receive_update(body).await?),
        _ => wrong_method(allowed),
    })
}

fn wrong_method(allowed: &'static str) -> Response {
    let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}"));
    let mut response = json(refusal.status, &refusal);
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
    response
}

fn selection(query: Option<&str>) -> Result<Selection, Refusal> {
    let mut selection =
        Selection { recent_first: false, search: String::new(), offset: 0, limit: MAX_LISTED };
    for parameter in query.unwrap_or_default().split_terminator('&') {
        match parameter.split_once('=') {
            Some(("order", order @ ("name" | "recent"))) => {
                selection.recent_first = order == "recent"
            }
            Some(("offset", offset)) if let Ok(offset) = offset.parse() => {
                selection.offset = offset
            }
            Some(("limit", limit)) if let Ok(limit @ 1..=MAX_LISTED) = limit.parse() => {
                selection.limit = limit
            }
            Some(("search", text)) => {
                let text = text.replace('+', " ");
                selection.search = percent_decode_str(&text).decode_utf8_lossy().into();
            }
            _ => {
                let wanted = "the parameters are order=name, order=recent, search=TEXT, \
                    offset=NUMBER and limit=NUMBER, up to 200";
                return Err(Refusal::new(StatusCode::BAD_REQUEST, wanted));
            }
        }
    }
    Ok(selection)
}
