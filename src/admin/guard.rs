//! Who may read the API, and who may make changes through it.

use std::net::{IpAddr, Ipv4Addr};

use hyper::header::{self, HeaderMap};
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};

use super::api::Refusal;
use crate::config::Admin;

/// Whom a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    /// Whoever can reach the port may make it.
    Anyone,
    /// It takes the token, or on a box with none, loopback.
    Operator,
}

impl Need {
    pub fn of(method: &Method) -> Self {
        if method == Method::GET { Self::Anyone } else { Self::Operator }
    }
}

/// Lets a request through, or says why not.
pub(super) fn admit(
    settings: &Admin,
    peer: IpAddr,
    need: Need,
    method: &Method,
    headers: &HeaderMap,
) -> Result<(), Refusal> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let forbid = |why| Err(Refusal::new(StatusCode::FORBIDDEN, why));
    let has_token = match (&settings.token, text(header::AUTHORIZATION).split_once(' ')) {
        (Some(token), Some((scheme, offered))) => {
            scheme.eq_ignore_ascii_case("Bearer") && token.matches(offered.trim())
        }
        _ => false,
    };

    if !has_token && !is_own_host(settings, text(header::HOST)) {
        return forbid("use the box's address, or add this host name to admin.hosts");
    }
    if need == Need::Anyone {
        return Ok(());
    }
    // A browser names the page behind every change. Only our own may make one, with the token.
    if headers.contains_key(header::ORIGIN) {
        let page = text(header::ORIGIN).split_once("://").map(|(_, host)| host);
        if page != Some(text(header::HOST)) {
            return forbid("a page from another site may not make changes");
        }
        if settings.token.is_none() {
            return forbid("a web page may not make changes until admin.token is set on the box");
        }
    }
    let media_type = text(header::CONTENT_TYPE).split(';').next().unwrap_or_default();
    match &settings.token {
        Some(_) if !has_token => Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "this needs admin.token: send `Authorization: Bearer TOKEN`, or set MILLPOND_TOKEN",
        )),
        None if !peer.to_canonical().is_loopback() => forbid(
            "changes that do not come over loopback need a token: set admin.token on the box",
        ),
        // No form can send this type, even in a browser too old to name its page.
        _ if method == Method::POST
            && !media_type.trim().eq_ignore_ascii_case("application/json") =>
        {
            Err(Refusal::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "send `Content-Type: application/json`",
            ))
        }
        _ => Ok(()),
    }
}

/// Says whether a `Host` header is an address or one of the box's own names. A stranger's page can
/// point its own name at the box, and then counts as the same site (DNS rebinding), but its
/// requests still bear that name.
fn is_own_host(settings: &Admin, host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let is_named = |name: &str| {
        name.trim_end_matches('.').eq_ignore_ascii_case(authority.host().trim_end_matches('.'))
    };
    authority.host().starts_with('[')
        || authority.host().parse::<Ipv4Addr>().is_ok()
        || settings.hosts.iter().map(String::as_str).chain(["localhost"]).any(is_named)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Token;

    const JSON: (&str, &str) = ("content-type", "application/json; charset=utf-8");
    const TOKEN: (&str, &str) = ("authorization", "Bearer 0123456789abcdef");

    fn status(token: bool, peer: &str, method: Method, headers: &[(&'static str, &str)]) -> u16 {
        let token = if token { Token::new("0123456789abcdef") } else { None };
        let settings = Admin { token, hosts: vec!["box.example".into()], ..Admin::default() };
        let mut map = HeaderMap::new();
        for &(name, value) in [("host", "192.0.2.1:9554")].iter().chain(headers) {
            map.insert(name, value.parse().unwrap());
        }
        let verdict = admit(&settings, peer.parse().unwrap(), Need::of(&method), &method, &map);
        verdict.map_or_else(|refusal| refusal.status.as_u16(), |()| 200)
    }

    #[test]
    fn only_an_address_or_a_listed_name_is_answered() {
        let read = |host| status(false, "192.0.2.2", Method::GET, &[("host", host)]);
        assert_eq!(["[::1]:9554", "localhost", "BOX.example.:80"].map(read), [200; 3]);
        assert_eq!(["other.example", "127.0.0.1.example", "box.example.x", ""].map(read), [403; 4]);
        assert_eq!(status(true, "::1", Method::GET, &[("host", "other.example"), TOKEN]), 200);
    }

    #[test]
    fn a_change_needs_the_token_or_with_none_set_loopback() {
        let wrong = ("authorization", "Bearer 0123456789abcde");
        assert_eq!(status(false, "::ffff:127.0.0.1", Method::POST, &[JSON]), 200);
        assert_eq!(status(false, "192.0.2.2", Method::POST, &[JSON, TOKEN]), 403);
        assert_eq!(status(false, "192.0.2.2", Method::DELETE, &[]), 403);
        assert_eq!(status(true, "192.0.2.2", Method::POST, &[JSON, TOKEN]), 200);
        assert_eq!(status(true, "192.0.2.2", Method::POST, &[JSON, wrong]), 401);
        assert_eq!(status(true, "127.0.0.1", Method::POST, &[JSON]), 401);
    }

    #[test]
    fn only_our_own_page_can_make_a_change_and_only_with_the_token() {
        let (own, other) = (("origin", "http://192.0.2.1:9554"), ("origin", "http://192.0.2.1"));
        assert_eq!(status(true, "192.0.2.2", Method::POST, &[JSON, TOKEN, own]), 200);
        assert_eq!(status(true, "192.0.2.2", Method::POST, &[JSON, own]), 401);
        assert_eq!(status(true, "192.0.2.2", Method::POST, &[JSON, TOKEN, other]), 403);
        assert_eq!(status(false, "::1", Method::POST, &[JSON, own]), 403);
        assert_eq!(status(false, "::1", Method::POST, &[JSON, ("origin", "null")]), 403);
        assert_eq!(status(false, "::1", Method::POST, &[("content-type", "text/plain")]), 415);
    }
}
