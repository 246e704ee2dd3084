//! The settings that make several boxes one cache.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use hyper::Uri;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::{Size, values, web};

/// The `[cluster]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cluster {
    #[serde(deserialize_with = "endpoints")]
    pub etcd: Vec<Uri>,
    #[serde(deserialize_with = "values::socket_address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "values::absolute_path")]
    pub secret_file: PathBuf,
    /// The prefix of the cluster's keys in etcd. It ends with a slash.
    #[serde(deserialize_with = "prefix")]
    pub prefix: String,
    /// Viewers of web titles are sent on to the sibling that has them.
    pub redirect: bool,
    /// The limit in bytes a second on copies that no viewer is waiting for.
    #[serde(deserialize_with = "values::rate")]
    pub copy_rate: Size,
    #[serde(deserialize_with = "values::optional_path")]
    pub etcd_ca_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional_path")]
    pub etcd_cert_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::optional_path")]
    pub etcd_key_file: Option<PathBuf>,
    pub etcd_user: Option<String>,
    #[serde(deserialize_with = "values::optional_path")]
    pub etcd_password_file: Option<PathBuf>,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            etcd: vec![Uri::from_static("http://127.0.0.1:2379")],
            listen: (Ipv4Addr::UNSPECIFIED, 9555).into(),
            secret_file: "/etc/millpond/cluster.key".into(),
            prefix: "/millpond/".into(),
            redirect: false,
            copy_rate: Size(8 << 20),
            etcd_ca_file: None,
            etcd_cert_file: None,
            etcd_key_file: None,
            etcd_user: None,
            etcd_password_file: None,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "it is on this machine, which leaves open how siblings reach the box. Put that address in \
     cluster.listen"
)]
/// The error when the box cannot tell at which address its siblings reach it.
pub struct NoAddress;

impl Cluster {
    /// Returns the address that siblings are told by a box that reaches etcd from `local`.
    pub fn address(&self, local: IpAddr) -> Result<SocketAddr, NoAddress> {
        match (self.listen.ip().is_unspecified(), local.is_loopback()) {
            (false, _) => Ok(self.listen),
            (true, false) => Ok((local, self.listen.port()).into()),
            (true, true) => Err(NoAddress),
        }
    }

    /// Finds a key that is set without another that it needs, and says how to put that right.
    pub(super) fn unmet_dependency(&self) -> Option<(&'static str, &'static str)> {
        let cert = self.etcd_cert_file.is_some();
        let key = self.etcd_key_file.is_some();
        let user = self.etcd_user.is_some();
        let password = self.etcd_password_file.is_some();
        let is_plain = self.etcd.iter().any(|url| url.scheme_str() == Some("http"));
        let no_tls = "a certificate is of use only if every URL in `etcd` starts with https://";
        let checks = [
            (cert && !key, "etcd_cert_file", "a certificate needs its key; add etcd_key_file"),
            (key && !cert, "etcd_key_file", "a key needs its certificate; add etcd_cert_file"),
            (user && !password, "etcd_user", "a user needs a password; add etcd_password_file"),
            (password && !user, "etcd_password_file", "a password needs a user; add etcd_user"),
            (is_plain && cert, "etcd_cert_file", no_tls),
            (is_plain && self.etcd_ca_file.is_some(), "etcd_ca_file", no_tls),
        ];
        checks.into_iter().find_map(|(is_unmet, key, mend)| is_unmet.then_some((key, mend)))
    }
}

fn endpoints<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Uri>, D::Error> {
    let wanted =
        "a list of URLs with a port and no password, such as [\"http://192.168.1.5:2379\"]";
    let endpoint = |url: &toml::Value| {
        let url = web::server(url.as_str()?.trim(), &["http", "https"])?;
        (url.path() == "/" && url.port().is_some()).then_some(url)
    };
    let list = values::list(input, endpoint, wanted)?;
    if list.is_empty() { Err(D::Error::custom(format!("expected {wanted}"))) } else { Ok(list) }
}

fn prefix<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    values::parsed(
        input,
        web::plain_folder,
        "a path of letters, digits and -_.~ such as \"/millpond/\"",
    )
}
