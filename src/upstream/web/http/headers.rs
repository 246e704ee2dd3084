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
        let [tag, modified] =
            [header::ETAG, header::LAST_MODIFIED].map(|name| headers.get(name).map(detach));
        Self { len, tag, modified }
    }

    /// Whether it can be told from another of the same length.
    pub fn is_known(&self) -> bool {
        self.tag.is_some() || self.modified.is_some()
    }

    /// A reply to If-Range may leave its date out.
    pub fn fits(&self, reply: &Self) -> bool {
        let agrees = |own: &Option<HeaderValue>, other: &Option<_>| other.is_none() || own == other;
        self.len == reply.len
            && agrees(&self.tag, &reply.tag)
            && agrees(&self.modified, &reply.modified)
    }

    /// A weak tag is not allowed there.
    pub fn if_range(&self) -> Option<(HeaderName, HeaderValue)> {
        let strong = self.tag.clone().filter(|tag| !tag.as_bytes().starts_with(b"W/"));
        Some((header::IF_RANGE, strong.or(self.modified.clone())?))
    }

    pub fn if_changed(&self) -> Option<(HeaderName, HeaderValue)> {
        let by_date = || Some((header::IF_MODIFIED_SINCE, self.modified.clone()?));
        self.tag.clone().map(|tag| (header::IF_NONE_MATCH, tag)).or_else(by_date)
    }
}

/// What Cache-Control allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::upstream::web) struct Terms {
    pub may_store: bool,
    /// How long the server need not be asked again.
    pub fresh_for: Duration,
}

impl Terms {
    pub fn new(headers: &HeaderMap) -> Self {
        let lists = headers.get_all(header::CACHE_CONTROL).iter().filter_map(|it| it.to_str().ok());
        let words: Vec<_> = lists
            .flat_map(|list| list.split(','))
            .map(|word| word.trim().to_ascii_lowercase())
            .collect();
        let says = |word| words.iter().any(|said| said == word);
        let seconds = |name| {
            words
                .iter()
                .find_map(|said| said.strip_prefix(name)?.trim_matches('"').parse::<u32>().ok())
        };
        let lifetime = seconds("s-maxage=").or(seconds("max-age=")).filter(|_| !says("no-cache"));
        let may_store = !says("no-store") && !says("private");
        let lifetime = u64::from(lifetime.filter(|_| may_store).unwrap_or(0));
        let age = number(headers, header::AGE).unwrap_or(0);
        Self { may_store, fresh_for: Duration::from_secs(lifetime.saturating_sub(age)) }
    }
}

pub(in crate::upstream::web) fn number(headers: &HeaderMap, name: HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.trim().parse().ok()
}

/// Where the body starts in the file, and the file's length.
pub(in crate::upstream::web) fn content_range(headers: &HeaderMap) -> Option<(u64, u64)> {
    let text = headers.get(header::CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes")?;
    let (start, len) = (text.split_once('-')?.0, text.split_once('/')?.1);
    Some((start.trim_matches([' ', '=']).parse().ok()?, len.trim().parse().ok()?))
}

/// A copy that does not keep the connection's whole buffer alive.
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
            let terms = Terms::new(&headers(&[("cache-control", said), ("age", "10")]));
            assert_eq!(
                (terms.may_store, terms.fresh_for.as_secs()),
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
