//! What every TLS connection has in common.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hyper::Uri;
use tokio_rustls::rustls::client::WantsClientCert;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, ConfigBuilder, RootCertStore};

/// There is nothing to check a server's certificate against.
#[derive(Debug, thiserror::Error)]
pub enum TrustError {
    #[error("there is no PEM certificate to be read in {} ({})", .0.display(), .1)]
    File(PathBuf, &'static str),
    #[error("the system has no certificates (ca-certificates)")]
    System,
}

/// Reads the certificates to trust from `file`, or the system's if there is no file. `setting` is
/// the configuration key that named the file, for the error message.
pub fn trusted(file: Option<&Path>, setting: &'static str) -> Result<RootCertStore, TrustError> {
    let found = match file {
        Some(_) => rustls_native_certs::load_certs_from_paths(file, None),
        None => rustls_native_certs::load_native_certs(),
    };
    let mut roots = RootCertStore::empty();
    let (added, _unreadable) = roots.add_parsable_certificates(found.certs);
    if added > 0 {
        return Ok(roots);
    }
    match file {
        Some(file) => Err(TrustError::File(file.into(), setting)),
        None => Err(TrustError::System),
    }
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the other provider is a C library that \
              is too large for a small box"
)]
pub fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

/// Begins the configuration of a client that trusts `roots`.
pub fn client(roots: RootCertStore) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let config = ClientConfig::builder_with_provider(provider());
    let config = config.with_safe_default_protocol_versions().expect("ring has them all");
    config.with_root_certificates(roots)
}

pub fn is_secure(url: &Uri) -> bool {
    url.scheme_str() == Some("https")
}

/// Returns the name that the server's certificate must be for.
pub fn name(url: &Uri) -> Option<ServerName<'static>> {
    ServerName::try_from(url.host()?.trim_matches(['[', ']']).to_owned()).ok()
}
