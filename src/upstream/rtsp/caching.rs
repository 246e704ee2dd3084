//! What an origin's replies say about caching: `Vary` and `Expires` (RFC 2326 §12.42, §12.19).

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use crate::cache::TitleKey;
use crate::wire::Micros;
use crate::wire::rtsp::Message;

/// The request headers that choose among the versions of a title, with the values that they had.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Variant(BTreeMap<String, Vec<String>>);

impl Variant {
    /// Takes in the headers that `reply` says that the title varies by.
    pub fn extend(&mut self, request: &Message, reply: &Message) {
        for name in varying_headers(reply) {
            let values = request.headers(&name).map(Into::into).collect();
            self.0.entry(name).or_insert(values);
        }
    }

    /// Whether a later request of the session, and its reply, are about this same version.
    pub fn covers(&self, request: &Message, reply: &Message) -> bool {
        let is_the_same = |(name, values): (&String, &Vec<String>)| {
            request.header(name).is_none() || request.headers(name).eq(values)
        };
        !self.0.contains_key("*")
            && varying_headers(reply).all(|name| self.0.contains_key(&name))
            && self.0.iter().all(is_the_same)
    }

    /// The key of this version of the title at `key`.
    pub fn key(&self, key: TitleKey) -> TitleKey {
        let mut key = key;
        for (name, values) in &self.0 {
            key = key.variant(&format!("{name}: {}", values.join("\n")));
        }
        key
    }
}

fn varying_headers(reply: &Message) -> impl Iterator<Item = String> {
    let names = reply.headers("Vary").flat_map(|list| list.split(',')).map(str::trim);
    names.filter(|name| !name.is_empty()).map(str::to_ascii_lowercase)
}

/// When a copy must be compared with the origin again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Expiry {
    After(Micros),
    /// A Unix time, from an origin that does not say what its own clock reads.
    At(Micros),
}

impl Expiry {
    pub fn read(reply: &Message) -> Option<Self> {
        let mut directives = reply.headers("Cache-Control").flat_map(|list| list.split([',', ';']));
        let max_age =
            directives.find_map(|each| each.trim().strip_prefix("max-age=")?.parse().ok());
        if let Some(seconds) = max_age {
            return Some(Self::After(Micros::secs(u32::into(seconds))));
        }
        Some(
            match (parse_date(reply.header("Expires")?), reply.header("Date").and_then(parse_date))
            {
                (Some(expires), Some(date)) => Self::After(expires - date),
                (Some(expires), None) => Self::At(expires),
                // A date that cannot be read, such as "0", is in the past.
                (None, _) => Self::After(Micros::ZERO),
            },
        )
    }

    pub fn lifetime(self, unix_now: Micros) -> Micros {
        match self {
            Self::After(lifetime) => lifetime,
            Self::At(time) => time - unix_now,
        }
    }
}

fn parse_date(text: &str) -> Option<Micros> {
    let since_epoch = httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some(Micros::secs(since_epoch.as_secs().try_into().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ok() -> Message {
        Message::reply(200, "OK")
    }

    fn speaking(language: &str) -> Message {
        Message::request("DESCRIBE", "rtsp://origin/clip").with("Accept-Language", language)
    }

    #[test]
    fn each_value_of_a_varying_header_has_its_own_key() {
        let base = TitleKey::new(([192, 0, 2, 1], 554).into(), "clip");
        let variant = |language, vary| {
            let mut variant = Variant::default();
            variant.extend(&speaking(language), &ok().with("Vary", vary));
            variant
        };
        let french = variant("fr", "Accept-Language");
        assert_eq!(french.key(base), variant("fr", "accept-language, ").key(base));
        assert_ne!(french.key(base), variant("de", "Accept-Language").key(base));
        assert_eq!(variant("fr", "").key(base), base);

        assert!(french.covers(&speaking("fr"), &ok().with("Vary", "Accept-Language")));
        assert!(!french.covers(&speaking("de"), &ok()));
        assert!(!french.covers(&speaking("fr"), &ok().with("Vary", "User-Agent")));
        assert!(!variant("fr", "*").covers(&speaking("fr"), &ok()));
    }

    #[test]
    fn an_expiry_is_measured_by_the_origins_clock_if_it_gives_that() {
        let expiring = ok().with("Expires", "Thu, 01 Jan 1970 00:02:00 GMT");
        let lifetime = |reply: &Message| Some(Expiry::read(reply)?.lifetime(Micros::secs(200)));
        assert_eq!(lifetime(&ok()), None);
        assert_eq!(lifetime(&expiring), Some(Micros::secs(-80)));
        let dated = expiring.with("Date", "Thu, 01 Jan 1970 00:01:00 GMT");
        assert_eq!(lifetime(&dated), Some(Micros::secs(60)));
        assert_eq!(lifetime(&dated.with("Cache-Control", "max-age=5")), Some(Micros::secs(5)));
        assert_eq!(lifetime(&ok().with("Expires", 0)), Some(Micros::ZERO));
    }
}
