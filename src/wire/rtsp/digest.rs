//! Digest authentication (RFC 7616, and the older RFC 2069 that most cameras keep to).
//!
//! An origin's [`Challenge`] names a nonce. A client's [`Signature`] is a hash of that, its password
//! and the request's method and URL, so it fits no other request.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Message;
use super::auth_header::{Fields, quote};

/// A longer signature, or one that covers a longer body, is not read. It may be checked against many
/// passwords.
const MAX_SIGNED_BYTES: usize = 2_048;

/// What an origin asks a client to sign its requests with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    pub realm: String,
    pub nonce: String,
    /// The client gives this back as it is.
    opaque: Option<String>,
    /// The name of the hash function as the origin has spelled it. With none, that is MD5.
    algorithm: Option<String>,
    /// With none, a signature has no count.
    protection: Option<Protection>,
}

/// What a signature covers, which the RFC calls the quality of protection (`qop`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Protection {
    MethodAndUrl,
    BodyToo,
}

/// The `Authorization` header of one request.
#[derive(Clone, Debug)]
pub struct Signature {
    pub user: String,
    pub challenge: Challenge,
    /// The URL that is signed. live555's client gives the title's, even in the SETUP of a track.
    pub uri: String,
    /// How many requests the client has signed with this nonce, including this one.
    pub count: u32,
    pub quoting: Quoting,
    client_nonce: String,
    response: String,
}

/// Which of two values a client puts in quotation marks, against the RFC. Some cameras need those
/// marks, and others refuse them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quoting {
    algorithm: bool,
    protection: bool,
}

/// Whether a request has Digest credentials, whether or not they can be read.
pub fn is_signed(request: &Message) -> bool {
    let scheme = request.header("Authorization").and_then(|value| value.split(' ').next());
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("Digest"))
}

/// Whether a request's signature has a nonce count, so that an origin may take it only once.
pub fn is_counted(request: &Message) -> bool {
    let mut signatures = request.headers("Authorization").flat_map(Fields::parse_list);
    signatures.any(|fields| fields.get("nc").is_some())
}

/// Makes a refusal's challenges say that only the nonce was wrong. A player that has been signing
/// then tries again, and does not ask its user for another password.
pub fn mark_stale(refusal: &mut Message) {
    let is_digest = |value: &[u8]| value.to_ascii_lowercase().starts_with(b"digest");
    // ffmpeg goes by the last of two such fields.
    refusal.append("WWW-Authenticate", ", stale=true", is_digest);
}

impl Challenge {
    /// Those of a refusal's challenges that can be answered, in the origin's order.
    pub fn all_in(refusal: &Message) -> Vec<Self> {
        let headers = refusal.headers("WWW-Authenticate");
        let offered = headers.flat_map(Fields::parse_list);
        offered.filter_map(|fields| Self::read(&fields)).collect()
    }

    pub fn has_same_algorithm(&self, other: &Self) -> bool {
        self.hash_function() == other.hash_function()
    }

    /// Whether each signature must have a higher count than the one before.
    pub fn counts_requests(&self) -> bool {
        self.protection.is_some()
    }

    fn read(fields: &Fields) -> Option<Self> {
        if !fields.is_for("Digest") {
            return None;
        }
        let protection = match fields.get("qop") {
            None => None,
            Some(list) => {
                let is_offered =
                    |kind: &Protection| list.split(',').any(|name| name.trim() == kind.name());
                Some([Protection::MethodAndUrl, Protection::BodyToo].into_iter().find(is_offered)?)
            }
        };
        let challenge = Self {
            realm: fields.get("realm")?.into(),
            nonce: fields.get("nonce")?.into(),
            opaque: fields.get("opaque").map(Into::into),
            algorithm: fields.get("algorithm").map(Into::into),
            protection,
        };
        challenge.hash_function().map(|_| challenge)
    }

    fn hash_function(&self) -> Option<HashFunction> {
        let name = self.algorithm.as_deref().unwrap_or("MD5").to_ascii_uppercase();
        match name.strip_suffix("-SESS").unwrap_or(&name) {
            "MD5" => Some(HashFunction::Md5),
            "SHA-256" | "SHA256" => Some(HashFunction::Sha256),
            "SHA-512-256" => Some(HashFunction::Sha512To256),
            _ => None,
        }
    }

    /// Whether both nonces go into the hash of the password (RFC 7616 §3.4.2).
    fn is_session_variant(&self) -> bool {
        self.algorithm.as_ref().is_some_and(|name| name.to_ascii_uppercase().ends_with("-SESS"))
    }
}

impl Protection {
    fn name(self) -> &'static str {
        match self {
            Self::MethodAndUrl => "auth",
            Self::BodyToo => "auth-int",
        }
    }
}

impl Signature {
    /// Reads a request's signature, if it has one of a kind that we know.
    pub fn of(request: &Message) -> Option<Self> {
        let header = request.header("Authorization").filter(|it| it.len() <= MAX_SIGNED_BYTES)?;
        let fields = Fields::parse_list(header).into_iter().next()?;
        let challenge = Challenge::read(&fields)?;
        if challenge.protection == Some(Protection::BodyToo)
            && request.body().len() > MAX_SIGNED_BYTES
        {
            return None;
        }
        let count = match fields.get("nc") {
            Some(digits) => u32::from_str_radix(digits, 16).ok()?,
            None => 0,
        };
        Some(Self {
            user: fields.get("username")?.into(),
            challenge,
            quoting: Quoting {
                algorithm: fields.is_quoted("algorithm"),
                protection: fields.is_quoted("qop"),
            },
            uri: fields.get("uri")?.into(),
            count,
            client_nonce: fields.get("cnonce").unwrap_or_default().into(),
            response: fields.get("response")?.into(),
        })
    }

    /// Signs a request as the `count`th that uses the challenge's nonce.
    pub fn new(
        request: &Message,
        uri: &str,
        [user, password]: [&str; 2],
        challenge: &Challenge,
        count: u32,
    ) -> Self {
        let mut signature = Self {
            user: user.into(),
            challenge: challenge.clone(),
            uri: uri.into(),
            count,
            quoting: Quoting::default(),
            client_nonce: format!("{:032x}", fastrand::u128(..)),
            response: String::new(),
        };
        let method = request.method().unwrap_or_default();
        signature.response = signature.right_response(password, method, request.body());
        signature
    }

    /// Whether it has been made with this password, for a request with this method and body.
    pub fn fits(&self, password: &str, method: &str, body: &[u8]) -> bool {
        // Their hashes are compared, so that the time taken says nothing of how much was right.
        let hash = |response: &str| HashFunction::Sha256.hex(response.as_bytes());
        hash(&self.right_response(password, method, body))
            == hash(&self.response.to_ascii_lowercase())
    }

    fn right_response(&self, password: &str, method: &str, body: &[u8]) -> String {
        let Self { user, challenge, uri, count, client_nonce, .. } = self;
        let Challenge { realm, nonce, protection, .. } = challenge;
        let function = challenge.hash_function().unwrap_or(HashFunction::Md5);
        let hash = |text: String| function.hex(text.as_bytes());

        let mut secret = hash(format!("{user}:{realm}:{password}"));
        if challenge.is_session_variant() {
            secret = hash(format!("{secret}:{nonce}:{client_nonce}"));
        }
        let subject = match protection {
            Some(Protection::BodyToo) => hash(format!("{method}:{uri}:{}", function.hex(body))),
            _ => hash(format!("{method}:{uri}")),
        };
        match protection.map(Protection::name) {
            Some(qop) => {
                hash(format!("{secret}:{nonce}:{count:08x}:{client_nonce}:{qop}:{subject}"))
            }
            None => hash(format!("{secret}:{nonce}:{subject}")),
        }
    }
}

/// The fields have the order of live555's client, since some cameras read them in no other.
impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Challenge { realm, nonce, opaque, algorithm, protection } = &self.challenge;
        write!(f, "Digest username={}", quote(&self.user))?;
        write!(f, ", realm={}, nonce={}", quote(realm), quote(nonce))?;
        write!(f, ", uri={}, response={}", quote(&self.uri), quote(&self.response))?;
        let spell = |word: &str, is_quoted| if is_quoted { quote(word) } else { word.into() };
        if let Some(algorithm) = algorithm {
            write!(f, ", algorithm={}", spell(algorithm, self.quoting.algorithm))?;
        }
        if let Some(opaque) = opaque {
            write!(f, ", opaque={}", quote(opaque))?;
        }
        if let Some(protection) = protection {
            let qop = spell(protection.name(), self.quoting.protection);
            write!(f, ", qop={qop}, nc={:08x}", self.count)?;
        }
        if protection.is_some() || self.challenge.is_session_variant() {
            write!(f, ", cnonce={}", quote(&self.client_nonce))?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum HashFunction {
    Md5,
    Sha256,
    Sha512To256,
}

impl HashFunction {
    fn hex(self, bytes: &[u8]) -> String {
        match self {
            Self::Md5 => hex::encode(<md5::Md5 as md5::Digest>::digest(bytes)),
            Self::Sha256 => hex::encode(<sha2::Sha256 as sha2::Digest>::digest(bytes)),
            Self::Sha512To256 => hex::encode(<sha2::Sha512_256 as sha2::Digest>::digest(bytes)),
        }
    }
}

#[cfg(test)]
mod tests {
    use http_auth::{PasswordClient, PasswordParams};

    use super::*;

    const URL: &str = "rtsp://camera/a?b=1,2";
    const CHALLENGES: [&str; 7] = [
        r#"Digest realm="cam", nonce="n""#,
        r#"Digest realm="a \"b\"", nonce="n", opaque="o", stale=FALSE, algorithm="MD5""#,
        r#"Digest realm="cam", nonce="n", qop="auth""#,
        r#"Digest realm="cam", nonce="n", qop="auth-int""#,
        r#"Digest realm="cam", nonce="n", qop="auth", algorithm=MD5-sess"#,
        r#"Digest realm="cam", nonce="n", qop="auth", algorithm=SHA-256"#,
        r#"Digest realm="cam", nonce="n", qop="auth", algorithm=SHA-512-256-sess"#,
    ];

    fn request() -> Message {
        Message::request("SET_PARAMETER", URL).with_body(b"angle: 2")
    }

    fn challenges(header: &str) -> Vec<Challenge> {
        Challenge::all_in(&Message::reply(401, "Unauthorized").with("WWW-Authenticate", header))
    }

    #[test]
    fn another_implementations_signature_fits_only_its_own_password_and_method() {
        // That one leaves out the hash of the body that RFC 7616 §3.4.3 asks for.
        for challenge in CHALLENGES.into_iter().filter(|it| !it.contains("auth-int")) {
            let parameters = PasswordParams {
                username: "ada",
                password: "sésame",
                uri: URL,
                method: "SET_PARAMETER",
                body: Some(b"angle: 2"),
            };
            let header = PasswordClient::try_from(challenge).unwrap().respond(&parameters).unwrap();
            let signature = Signature::of(&request().with("Authorization", header)).unwrap();
            assert!(signature.fits("sésame", "SET_PARAMETER", b"angle: 2"), "{challenge}");
            assert!(!signature.fits("sesame", "SET_PARAMETER", b"angle: 2"), "{challenge}");
            assert!(!signature.fits("sésame", "PAUSE", b"angle: 2"), "{challenge}");
        }
    }

    #[test]
    fn a_signature_can_cover_the_body() {
        let header = r#"Digest username="ada", realm="cam", nonce="n", uri="/a", qop=auth-int, nc=00000001, cnonce="c", response="6bb4683daf21272f5deb85d619f86c65""#;
        let signature = Signature::of(&request().with("Authorization", header)).unwrap();
        assert!(signature.fits("sesame", "SET_PARAMETER", b"angle: 2"));
        assert!(!signature.fits("sesame", "SET_PARAMETER", b"angle: 3"));
    }

    #[test]
    fn a_signature_reads_back_as_it_was_made() {
        for header in CHALLENGES {
            let challenge = &challenges(header)[0];
            let made = Signature::new(&request(), URL, ["ada", "sesame"], challenge, 26);
            let read = Signature::of(&request().with("Authorization", made)).unwrap();
            assert_eq!((&read.challenge, &*read.uri), (challenge, URL));
            assert!(read.fits("sesame", "SET_PARAMETER", b"angle: 2"), "{header}");
        }
    }

    #[test]
    fn a_challenge_of_an_unknown_kind_is_left_out() {
        for header in [
            r#"Basic realm="cam""#,
            r#"Digest realm="cam""#,
            r#"Digest realm="cam", nonce="n", algorithm=SHA-1"#,
            r#"Digest realm="cam", nonce="n", qop="other""#,
        ] {
            assert_eq!(challenges(header), [], "{header}");
        }
    }
}
