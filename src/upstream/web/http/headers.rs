//! What a reply's headers say of the file (RFC 9110 §8.8, §14.4; RFC 9111 §5.2).

use std::time::Duration;

use hyper::HeaderMap;
use hyper::header::{self, HeaderName, HeaderValue};

/// One version of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::upstream::web) struct Version {
    pub len: u64,
    pub tag: Option<HeaderValue>,
    pub modified: Option<HeaderValue>,
}

impl Version {
    pub fn new(len: u64, headers: &HeaderMap) -> Self {
        let tag = headers.get(header::ETAG).map(detach);
        let modified = headers.get(header::LAST_MODIFIED).map(detach);
        Self { len, tag, modified }
    }

    /// Whether this version can be told from another of the same length.
    pub fn has_validator(&self) -> bool {
        self.tag.is_some() || self.modified.is_some()
    }

    /// Whether a reply may be of this version. A reply to If-Range may leave its date out.
    pub fn fits(&self, reply: &Self) -> bool {
        let agrees = |own: &Option<HeaderValue>, other: &Option<_>| other.is_none() || own == other;
        self.len == reply.len
            && agrees(&self.tag, &reply.tag)
            && agrees(&self.modified, &reply.modified)
    }

    /// Returns the If-Range header. A weak entity tag is not allowed in it (RFC 9110 §13.1.5).
    pub fn if_range(&self) -> Option<(HeaderName, HeaderValue)> {
        let strong = self.tag.clone().filter(|tag| !tag.as_bytes().starts_with(b"W/"));
        Some((header::IF_RANGE, strong.or(self.modified.clone())?))
    }

    /// Returns the header that asks for the file only if it is no longer this version.
    pub fn if_changed(&self) -> Option<(HeaderName, HeaderValue)> {
        match &self.tag {
            Some(tag) => Some((header::IF_NONE_MATCH, tag.clone())),
            None => Some((header::IF_MODIFIED_SINCE, self.modified.clone()?)),
        }
    }
}

/// What Cache-Control allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::upstream::web) struct CacheControl {
    pub may_store: bool,
    /// How long the server need not be asked again.
    pub fresh_for: Duration,
}

impl CacheControl {
    pub fn new(headers: &HeaderMap) -> Self {
        let mut directives = Vec::new();
        for list in headers.get_all(header::CACHE_CONTROL) {
            let Ok(list) = list.to_str() else { continue };
            directives.extend(list.split(',').map(|word| word.trim().to_ascii_lowercase()));
        }
        let has = |name| directives.iter().any(|directive| directive == name);
        let seconds = |prefix| {
            let mut values =
                directives.iter().filter_map(|directive| directive.strip_prefix(prefix));
            values.find_map(|value| value.trim_matches('"').parse::<u32>().ok())
        };
        let may_store = !has("no-store") && !has("private");
        let lifetime = match seconds("s-maxage=").or(seconds("max-age=")) {
            Some(lifetime) if may_store && !has("no-cache") => u64::from(lifetime),
            _ => 0,
        };
        let age = number(headers, header::AGE).unwrap_or(0);
        Self { may_store, fresh_for: Duration::from_secs(lifetime.saturating_sub(age)) }
    }
}

pub(in crate::upstream::web) fn number(headers: &HeaderMap, name: HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.trim().parse().ok()
}

/// Returns where the body starts in the file, and the file's length.
pub(in crate::upstream::web) fn content_range(headers: &HeaderMap) -> Option<(u64, u64)> {
    let text = headers.get(header::CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes")?;
    let (start, _) = text.split_once('-')?;
    let (_, len) = text.split_once('/')?;
    Some((start.trim_matches([' ', '=']).parse().ok()?, len.trim().parse().ok()?))
}

/// Makes a copy that does not keep the connection's whole buffer alive.
fn detach(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(list: &[(&'static str, &'static str)]) -> HeaderMap {
        let pair =
            |&(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
        list.iter().map(pair).collect()
    }

    #[test]
    fn cache_control_says_whether_to_store_and_when_to_ask_again() {
        for (said, may_store, seconds) in [
            ("public", true, 0),
            ("Max-Age=60", true, 50),
            ("max-age=60, s-maxage=\"30\"", true, 20),
            ("max-age=60, no-cache", true, 0),
            ("private, max-age=60", false, 0),
            ("no-store", false, 0),
        ] {
            let cache_control =
                CacheControl::new(&headers(&[("cache-control", said), ("age", "10")]));
            assert_eq!(
                (cache_control.may_store, cache_control.fresh_for.as_secs()),
                (may_store, seconds),
                "{said}"
            );
        }
    }

    #[test]
    fn any_validator_that_differs_is_another_version() {
        let version = Version::new(9, &headers(&[("etag", "W/\"a\""), ("last-modified", "then")]));
        assert_eq!(version.if_range().unwrap().1, "then");
        assert!(version.fits(&Version::new(9, &headers(&[("etag", "W/\"a\"")]))));
        assert!(!version.fits(&Version::new(8, &headers(&[("etag", "W/\"a\"")]))));
        assert!(!version.fits(&Version::new(9, &headers(&[("etag", "W/\"b\"")]))));
        assert!(!version.fits(&Version::new(9, &headers(&[("last-modified", "now")]))));
    }
}
