//! Which URLs a mount may ask for.

use hyper::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

use super::Error;
use crate::config::Web;

/// The characters that a player may leave unescaped in a URL, and that HTTP does not allow there.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

/// Returns the URL of the file that a viewer means. `rest` is what follows the mount's path in the
/// viewer's URL, and may have a query.
pub(super) fn locate(web: &Web, rest: &str) -> Result<Uri, Error> {
    let path = rest.split('?').next().unwrap_or_default();
    if !path.split('/').all(|name| is_plain_name(name.as_bytes())) {
        return Err(Error::Escapes);
    }
    format!("{}{}", web.origin, utf8_percent_encode(rest, UNSAFE))
        .parse()
        .map_err(|_| Error::Escapes)
}

/// Whether no server could take a path segment for anything but a name in its folder. Some servers
/// decode twice, some take a backslash for a slash, and some ignore what follows a semicolon or
/// trailing spaces.
fn is_plain_name(name: &[u8]) -> bool {
    const MAX_DECODINGS: usize = 4;
    let mut name = name.to_vec();
    for _ in 0..MAX_DECODINGS {
        let decoded: Vec<_> = percent_decode(&name).collect();
        if decoded == name {
            let stem = name.split(|&byte| byte == b';').next().unwrap_or_default();
            let is_odd = |byte: &u8| b"/\\".contains(byte) || byte.is_ascii_control();
            return !stem.iter().all(|byte| b". ".contains(byte))
                && !name.iter().any(is_odd)
                && str::from_utf8(&name).is_ok();
        }
        name = decoded;
    }
    false
}

/// Returns where a redirect from `from` leads, or an error if the operator does not allow that.
pub(super) fn follow(web: &Web, from: &Uri, location: &str) -> Result<Uri, Error> {
    let scheme = from.scheme_str().unwrap_or("http");
    let authority = from.authority().map_or("", |authority| authority.as_str());
    let location = location.split('#').next().unwrap_or_default();
    let folder = &from.path()[..from.path().rfind('/').unwrap_or(0)];
    let has_scheme = location.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
    let absolute = match location.as_bytes() {
        _ if has_scheme => location.into(),
        [b'/', b'/', ..] => format!("{scheme}:{location}"),
        [b'/', ..] => format!("{scheme}://{authority}{location}"),
        [b'?', ..] => format!("{scheme}://{authority}{}{location}", from.path()),
        _ => format!("{scheme}://{authority}{folder}/{location}"),
    };
    let to: Uri = utf8_percent_encode(&absolute, UNSAFE)
        .to_string()
        .parse()
        .map_err(|_| Error::Misbehaves("redirects to something that is no URL"))?;
    if ![Some("https"), from.scheme_str()].contains(&to.scheme_str()) {
        return Err(Error::Misbehaves("redirects to a less safe protocol"));
    }
    let host = to.host().unwrap_or_default().to_ascii_lowercase();
    let is_listed = |allowed: &String| {
        let allowed = allowed.to_ascii_lowercase();
        host == allowed || allowed.starts_with('.') && host.ends_with(&allowed)
    };
    let is_own = web.origin.host().is_some_and(|own| own.eq_ignore_ascii_case(&host));
    if is_own || web.redirect_hosts.iter().any(is_listed) {
        Ok(to)
    } else {
        Err(Error::Redirected(host))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn web() -> Web {
        let table = "mount = '/m'\norigin = 'http://own/films'\nredirect_hosts = ['one', '.cdn']";
        toml::from_str(table).unwrap()
    }

    #[test]
    fn a_path_stays_in_its_mount() {
        let located = |rest| locate(&web(), rest).ok().map(|url| url.to_string());
        assert_eq!(located("a/b c.mp4?x=../1").unwrap(), "http://own/films/a/b%20c.mp4?x=../1");
        assert_eq!(located("é..%20100%.mp4").unwrap(), "http://own/films/%C3%A9..%20100%.mp4");
        for rest in [
            "",
            "../a",
            "a/../../b",
            "./a",
            "/a",
            "a//b",
            "%2e%2E/a",
            "..%2fa",
            "%252e%252e/a",
            "..\\a",
            "..%5ca",
            "..;x/a",
            "..%20/a",
            "a%00.mp4",
            "a%0d%0aX:",
            "%c0%ae%c0%ae/a",
        ] {
            assert_eq!(located(rest), None, "{rest}");
        }
    }

    #[test]
    fn a_redirect_leads_only_to_hosts_that_are_allowed() {
        let followed = |from: &str, location| {
            follow(&web(), &from.parse().unwrap(), location).ok().map(|url| url.to_string())
        };
        for (location, to) in [
            ("b.mp4#t", "http://own/films/b.mp4"),
            ("/b?u=http://x", "http://own/b?u=http://x"),
            ("?new", "http://own/films/a.mp4?new"),
            ("//ONE:81/b", "http://ONE:81/b"),
            ("https://a.cdn/b", "https://a.cdn/b"),
        ] {
            assert_eq!(followed("http://own/films/a.mp4?old", location).unwrap(), to);
        }
        for location in
            ["//two/", "http://xcdn/", "http://own@two/", "http://one.two/", "file:///a"]
        {
            assert_eq!(followed("http://own/a", location), None, "{location}");
        }
        assert_eq!(followed("https://own/a", "http://own/a"), None);
    }
}
