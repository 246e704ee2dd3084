//! How the box proves itself to etcd, and which certificates it trusts etcd by.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::{Cluster, text};
use crate::upstream::tls::{self, TrustError};

/// Why a file that the cluster's settings name cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error("cannot use {0} (cluster.{1}): {2}")]
    File(PathBuf, &'static str, String),
}

/// The TLS settings and the login for etcd, each if the configuration calls for it.
pub struct Credentials {
    pub(super) tls: Option<TlsConnector>,
    /// The user's name and password.
    pub(super) user: Option<(String, String)>,
}

impl Credentials {
    pub fn load(settings: &Cluster) -> Result<Self, CredentialsError> {
        let password = settings.etcd_password_file.as_deref().map(|path| {
            read(path, "etcd_password_file", |text| match text.trim_end_matches('\n') {
                "" => Err(io::Error::other("it is empty")),
                password => Ok(password.to_owned()),
            })
        });
        let user = settings.etcd_user.clone().zip(password.transpose()?);
        let tls =
            settings.etcd.iter().any(tls::is_secure).then(|| connector(settings)).transpose()?;
        Ok(Self { tls, user })
    }
}

fn connector(settings: &Cluster) -> Result<TlsConnector, CredentialsError> {
    let builder =
        tls::client(tls::trusted(settings.etcd_ca_file.as_deref(), "cluster.etcd_ca_file")?);
    let mut config = match (&settings.etcd_cert_file, &settings.etcd_key_file) {
        (Some(chain), Some(key)) => {
            let chain = read(chain, "etcd_cert_file", |text| {
                let chain: Vec<_> =
                    CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect();
                if chain.is_empty() {
                    return Err(io::Error::other("it has no PEM certificate"));
                }
                Ok(chain)
            })?;
            read(key, "etcd_key_file", |text| {
                let key = PrivateKeyDer::from_pem_slice(text.as_bytes());
                let key =
                    key.map_err(|_| io::Error::other("it has no PEM key without a passphrase"))?;
                builder.with_client_auth_cert(chain, key).map_err(io::Error::other)
            })?
        }
        _ => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".into()];
    Ok(Arc::new(config).into())
}

fn read<T>(
    path: &Path,
    setting: &'static str,
    parse: impl FnOnce(&str) -> io::Result<T>,
) -> Result<T, CredentialsError> {
    let outcome = File::open(path).and_then(text::read).and_then(|text| parse(&text));
    outcome.map_err(|error| CredentialsError::File(path.into(), setting, error.to_string()))
}
