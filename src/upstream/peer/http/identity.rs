//! How siblings know each other.
//!
//! Each derives the same Ed25519 key from the secret, shows it as a raw public key (RFC 7250), and
//! accepts no other. So TLS 1.3 proves the secret both ways, with no certificates to issue.

use std::sync::Arc;

use tokio_rustls::rustls::client::AlwaysResolvesClientRawPublicKeys;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::cluster::Secret;
use crate::upstream::tls;

/// What comes before the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410 §7).
const PKCS8_HEAD: [u8; 16] = *b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The key that a box shows, and the check that it makes of the other end's.
type Identity = (Arc<CertifiedKey>, Arc<SameKey>);

pub(super) fn connector(secret: &Secret) -> TlsConnector {
    connector_for(identity(secret))
}

pub(super) fn acceptor(secret: &Secret) -> TlsAcceptor {
    acceptor_for(identity(secret))
}

fn connector_for((key, verifier): Identity) -> TlsConnector {
    let config = ClientConfig::builder_with_provider(tls::provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key)));
    Arc::new(config).into()
}

fn acceptor_for((key, verifier): Identity) -> TlsAcceptor {
    let mut config = ServerConfig::builder_with_provider(tls::provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Arc::new(config).into()
}

fn identity(secret: &Secret) -> Identity {
    let provider = tls::provider();
    let der = [&PKCS8_HEAD, secret.seed.as_ref()].concat();
    let key = provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(der).into());
    let key = key.expect("any 32 bytes are an Ed25519 key");
    let public = key.public_key().expect("ring knows an Ed25519 key's other half").into_owned();
    let shown = CertifiedKey::new(vec![public.to_vec().into()], key);
    let verifier = SameKey { public, algorithms: provider.signature_verification_algorithms };
    (Arc::new(shown), Arc::new(verifier))
}

#[derive(Debug)]
struct SameKey {
    public: SubjectPublicKeyInfoDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl SameKey {
    fn check(&self, shown: &CertificateDer<'_>) -> Result<(), Error> {
        if shown[..] == self.public[..] {
            Ok(())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }
}

/// The two verifiers' traits have these methods alike.
macro_rules! verify_signatures {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &self.public, signature, &self.algorithms)
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(CertificateError::BadSignature.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for SameKey {
    verify_signatures!();

    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(shown).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for SameKey {
    verify_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(shown).map(|()| ClientCertVerified::assertion())
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    /// Whether the client, and then the server, is content.
    async fn meet(client: TlsConnector, server: TlsAcceptor) -> (bool, bool) {
        let (near, far) = tokio::io::duplex(1 << 14);
        let (near, far) =
            tokio::join!(client.connect(Ipv4Addr::LOCALHOST.into(), near), server.accept(far));
        (near.is_ok(), far.is_ok())
    }

    /// It shows one secret's public key, signs with another's, and takes the first for a sibling's.
    fn pretender(shows: &Secret, signs: &Secret) -> Identity {
        let (shown, verifier) = identity(shows);
        let (own, _) = identity(signs);
        (CertifiedKey::new(shown.cert.clone(), own.key.clone()).into(), verifier)
    }

    #[tokio::test]
    async fn each_side_must_have_the_secret_and_not_just_the_public_key() {
        let ours = Secret::new(b"ours");
        let theirs = Secret::new(b"theirs");
        assert_eq!(meet(connector(&ours), acceptor(&ours)).await, (true, true));
        assert_eq!(meet(connector(&ours), acceptor(&theirs)).await, (false, false));

        let lenient = (identity(&theirs).0, identity(&ours).1);
        for stranger in [lenient, pretender(&ours, &theirs)] {
            assert!(!meet(connector_for(stranger.clone()), acceptor(&ours)).await.1);
            assert!(!meet(connector(&ours), acceptor_for(stranger)).await.0);
        }
    }
}
