//! The configuration file. Operators rely on every key here, and `docs/configuration.md`
//! describes them.

mod accounts;
mod addresses;
mod cluster;
mod error;
mod network;
mod policy;
mod reload;
mod tables;
pub(crate) mod text;
mod token;
mod url;
mod values;
mod web;

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

pub use self::accounts::{Account, Accounts};
pub use self::addresses::{Host, Network, Servers};
pub use self::cluster::{Cluster, NoAddress};
pub use self::error::{Error, Mistake};
pub use self::network::{Networking, Vlan};
pub use self::policy::{BadPolicy, Layering, Policy};
pub use self::token::Token;
pub use self::url::Url;
pub use self::values::{Interface, Size};
pub use self::web::{Prefetch, Serve, Web};

/// The configuration that is read if the command line names none.
pub const DEFAULT_PATH: &str = "/etc/millpond/millpond.toml";

/// The whole configuration file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub intercept: Intercept,
    #[serde(default)]
    pub cache: Cache,
    #[serde(default)]
    pub fast_start: FastStart,
    #[serde(default)]
    pub send: Sending,
    #[serde(default)]
    pub preload: Preloading,
    #[serde(default)]
    pub admin: Admin,
    #[serde(default, rename = "origin", deserialize_with = "tables::origins")]
    pub origins: Vec<Origin>,
    #[serde(default, deserialize_with = "tables::dsmcc")]
    pub dsmcc: Vec<Dsmcc>,
    pub serve: Option<Serve>,
    #[serde(default, deserialize_with = "tables::web")]
    pub web: Vec<Web>,
    pub cluster: Option<Cluster>,
    #[serde(default, deserialize_with = "network::checked")]
    pub network: Option<Networking>,
}

/// The `[intercept]` table, which says whose connections are taken.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Intercept {
    #[serde(deserialize_with = "values::interfaces")]
    pub lan: Vec<Interface>,
    /// The viewers' networks. Beside a router, origins are reached through `lan` too, and only
    /// addresses tell them from viewers.
    #[serde(default, deserialize_with = "values::networks")]
    pub viewers: Vec<Network>,
    #[serde(default = "values::usual_rtsp_ports", deserialize_with = "values::ports")]
    pub rtsp_ports: Vec<NonZeroU16>,
    /// No connection is taken, and the box only reports what it would have done.
    #[serde(default)]
    pub observe: bool,
}

/// The `[cache]` table, which sizes the tiers and chooses the eviction policy.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Cache {
    #[serde(deserialize_with = "values::ram")]
    pub ram: Size,
    pub disk: Size,
    #[serde(deserialize_with = "values::absolute_path")]
    pub dir: PathBuf,
    #[serde(deserialize_with = "values::duration")]
    pub revalidate_after: Duration,
    pub policy: Policy,
    pub layers: Layering,
    /// Where the upper layer has been evicted, the title is served at a lower frame rate.
    pub serve_thinned: bool,
    /// A file to which each play is appended.
    #[serde(deserialize_with = "values::optional_path")]
    pub trace: Option<PathBuf>,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            ram: Size(64 << 20),
            disk: Size(1 << 30),
            dir: "/var/cache/millpond".into(),
            revalidate_after: Duration::from_secs(3_600),
            policy: Policy::Default,
            layers: Layering::Oioo,
            serve_thinned: false,
            trace: None,
        }
    }
}

/// The `[admin]` table, which sets up the admin port.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Admin {
    #[serde(deserialize_with = "values::socket_address")]
    pub listen: SocketAddr,
    /// Without a token, only the box itself may make changes.
    pub token: Option<Token>,
    /// The names under which a browser may ask for the page. Addresses always work.
    #[serde(deserialize_with = "values::host_names")]
    pub hosts: Vec<String>,
    /// The settings page may change the configuration.
    pub edit: bool,
}

impl Admin {
    /// Returns a key that needs another, and what to say about that.
    fn unmet_dependency(&self) -> Option<(&'static str, &'static str)> {
        const PROBLEM: &str =
            "editing needs a token; add token = \"...\" with 16 or more random characters";
        (self.edit && self.token.is_none()).then_some(("edit", PROBLEM))
    }
}

impl Default for Admin {
    fn default() -> Self {
        let listen = (Ipv4Addr::LOCALHOST, 9554).into();
        Self { listen, token: None, hosts: Vec::new(), edit: false }
    }
}

/// The first seconds of a cached play go out faster than real time.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct FastStart {
    #[serde(deserialize_with = "values::duration")]
    pub amount: Duration,
    #[serde(deserialize_with = "values::speed")]
    pub udp_speed: f64,
    #[serde(deserialize_with = "values::speed")]
    pub tcp_speed: f64,
}

impl Default for FastStart {
    fn default() -> Self {
        Self { amount: Duration::from_secs(2), udp_speed: 2.0, tcp_speed: 4.0 }
    }
}

/// How cached media goes out.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Sending {
    /// The most bytes of one track that are sent in a millisecond.
    #[serde(deserialize_with = "values::burst")]
    pub burst: Size,
    /// The longest time between two sends to a viewer, which a box with many viewers comes to.
    #[serde(deserialize_with = "values::send_interval")]
    pub max_interval: Duration,
}

impl Default for Sending {
    fn default() -> Self {
        Self { burst: Size(64 << 10), max_interval: Duration::from_millis(16) }
    }
}

/// How fast titles are preloaded.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Preloading {
    /// The limit in bytes a second on all preloads from web servers together.
    #[serde(deserialize_with = "values::rate")]
    pub web_rate: Size,
    /// The most ranges of one title that are fetched from an RTSP origin at once.
    #[serde(deserialize_with = "values::ranges")]
    pub ranges: usize,
}

impl Default for Preloading {
    fn default() -> Self {
        Self { web_rate: Size(8 << 20), ranges: 1 }
    }
}

/// The operator's rules for one origin, or for all those of a network.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    pub address: Servers,
    #[serde(default)]
    pub bypass: bool,
    #[serde(default)]
    pub ignore_no_cache: bool,
    /// Query parameters that do not choose the content.
    #[serde(default, deserialize_with = "values::parameter_names")]
    pub drop_query: Vec<String>,
    /// A server that has the same content under the same paths.
    pub same_as: Option<Host>,
    #[serde(default)]
    pub serve_offline: bool,
    #[serde(default, deserialize_with = "values::optional_path")]
    pub credentials_file: Option<PathBuf>,
    /// The box holds one session for each live stream, and checks viewers against that file itself.
    #[serde(default)]
    pub single_session: bool,
    /// What that file has, once [`Config::read_accounts`] has been called.
    #[serde(skip)]
    pub accounts: Accounts,
}

/// A DSM-CC server.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dsmcc {
    #[serde(deserialize_with = "values::socket_address")]
    pub server: SocketAddr,
    /// The viewer's port for media, if that is not the one that its commands come from.
    #[serde(default, deserialize_with = "values::optional_port")]
    pub media_port: Option<NonZeroU16>,
    /// The `direction_indicator` that means forward.
    #[serde(default = "values::default_true", deserialize_with = "values::bit")]
    pub forward_direction: bool,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse_file(path, &Self::read(path)?)
    }

    /// Returns the text of a configuration file.
    pub fn read(path: &Path) -> Result<String, Error> {
        let text = File::open(path).and_then(text::read);
        text.map_err(|cause| Error::Unreadable { path: path.into(), cause })
    }

    /// Parses a `text` that has been read from `path`.
    pub fn parse_file(path: &Path, text: &str) -> Result<Self, Error> {
        Self::parse(text).map_err(|mistake| Error::Invalid { path: path.into(), mistake })
    }

    pub fn parse(text: &str) -> Result<Self, Mistake> {
        let config: Self = toml::from_str(text).map_err(|error| Mistake::new(text, &error))?;
        if config.serve.is_none() && !config.web.is_empty() {
            const PROBLEM: &str = "a mount needs a server to offer it; add a [serve] table with listen = \"ADDRESS:8555\"";
            return Err(Mistake::at(text, text.find("[[web]]").unwrap_or(0), PROBLEM));
        }
        let unmet = config.cluster.as_ref().and_then(Cluster::unmet_dependency);
        if let Some((key, problem)) = unmet.or(config.admin.unmet_dependency()) {
            let is_outside_comment = |&at: &usize| {
                text[..at].rsplit('\n').next().is_some_and(|before| !before.contains('#'))
            };
            let at = text.match_indices(key).map(|(at, _)| at).find(is_outside_comment);
            return Err(Mistake::at(text, at.unwrap_or(0), problem));
        }
        Ok(config)
    }

    /// Reads each `credentials_file`. Only the daemon needs those, and may be alone in being allowed
    /// to. If one cannot be read, the others still are.
    pub fn read_accounts(&mut self) -> Result<(), Error> {
        let mut outcome = Ok(());
        for origin in &mut self.origins {
            let Some(path) = origin.credentials_file.clone() else { continue };
            match Accounts::read(&path) {
                Ok(accounts) => origin.accounts = accounts,
                Err(cause) => outcome = outcome.and(Err(Error::Credentials { path, cause })),
            }
        }
        outcome
    }

    /// Returns the first rule that applies to `server`.
    pub fn origin(&self, server: SocketAddr) -> Option<&Origin> {
        self.origins.iter().find(|origin| origin.address.covers(server))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAN: &str = "[intercept]\nlan = ['eth1']\n";
    const RULE: &str = "[[origin]]\naddress = '192.0.2.1";
    const DSMCC: &str = "[[dsmcc]]\nserver = '192.0.2.1:1'\n";

    #[test]
    fn the_shipped_file_spells_out_the_defaults() {
        let shipped = include_str!("../../appliance/millpond.toml");
        let uncommented = shipped
            .split("#[[origin]]")
            .next()
            .unwrap()
            .replace("\n# ", "\n##")
            .replace("\n#", "\n");
        assert!(uncommented.contains("\nram =") && uncommented.contains("\nlisten ="));
        assert_eq!(Config::parse(&uncommented).unwrap(), Config::parse(LAN).unwrap());
    }

    #[test]
    fn an_origin_rule_covers_one_port_or_all() {
        let rules = "[[origin]]\naddress = '192.0.2.1:554'\n[[origin]]\naddress = '192.0.2.1'\nignore_no_cache = true";
        let config = Config::parse(&format!("{LAN}{rules}")).unwrap();
        let ignores = |server: &str| {
            config.origin(server.parse().unwrap()).map(|origin| origin.ignore_no_cache)
        };
        assert_eq!(
            ["192.0.2.1:554", "192.0.2.1:8554", "192.0.2.2:554"].map(ignores),
            [Some(false), Some(true), None]
        );
    }

    #[test]
    fn no_mistake_shows_the_token() {
        for line in [
            "token = 'hunter2'",
            "token = hunter2hunter2hunter2",
            "Tokn = 'hunter2hunter2hunter2'",
            "token = 'hunter2hunter2hunter2",
            "token: hunter2",
            "[cluster]\nsecret = 'hunter2'",
            "[cluster]\nsecret_file = 'hunter2'",
            "[cluster]\netcd_password = 'hunter2'",
            "[cluster]\netcd = ['http://me:hunter2@192.0.2.5:2379']",
            "[cache]\ntoken = 'hunter2hunter2hunter2'",
            "[[origin]]\ncredentials = 'me:hunter2'",
            "[[origin]]\ncredentials_file = 'me:hunter2'",
            "[[origin]]\naddress = 'rtsp://me:hunter2@192.0.2.1/'",
        ] {
            let said = Config::parse(&format!("{LAN}[admin]\n{line}")).unwrap_err().to_string();
            assert!(!said.contains("hunter2"), "{said}");
        }
    }

    #[test]
    fn each_mistake_comes_with_its_line_and_its_mend() {
        for (text, line, mend) in [
            (format!("{LAN}[cache]\nrma = '1GiB'"), 4, "did you mean `ram`"),
            (format!("{LAN}[cach]"), 3, "did you mean `cache`"),
            (format!("{LAN}ram = '1GiB'"), 3, "belongs under [cache]"),
            (format!("{LAN}[cache]\nram = 64"), 4, "\"64MiB\""),
            (format!("{LAN}[cache]\nram = 64MiB"), 4, "quot"),
            (format!("{LAN}[cache]\nram = '1KiB'"), 4, "at least 256KiB"),
            (format!("{LAN}[send]\nburst = '1KiB'"), 4, "at least 4KiB"),
            (format!("{LAN}[send]\nmax_interval = '1s'"), 4, "from \"4ms\" to \"40ms\""),
            (format!("{LAN}[cache]\ndisk = '1,5GiB'"), 4, "\"64MiB\""),
            (format!("{LAN}[cache]\ndir = 'cache'"), 4, "start with /"),
            (format!("{LAN}[cache]\nrevalidate_after = '60'"), 4, "\"1h\""),
            (format!("{LAN}rtsp_ports = [0]"), 3, "1 to 65535"),
            (format!("{LAN}[[origin]]\naddress = 'tv.example'"), 4, "not a name"),
            (format!("{LAN}[origin]\naddress = '192.0.2.1'"), 3, "write [[origin]]"),
            (format!("{LAN}[[cache]]\nram = '1GiB'"), 3, "write [cache]"),
            (format!("{LAN}{RULE}'\n{RULE}:554'"), 3, "192.0.2.1:554 would never apply"),
            (format!("{LAN}{RULE}/24'\n{RULE}'"), 3, "192.0.2.1 would never apply"),
            (format!("{LAN}{DSMCC}{DSMCC}"), 3, "two tables for 192.0.2.1:1"),
            (format!("{LAN}{RULE}'\nbypass = 'true'"), 5, "true or false, with no quotes"),
            (format!("{LAN}{RULE}'\nsingle_session = true"), 3, "add credentials_file"),
            (format!("{LAN}{RULE}'\nsingle_session = true\nbypass = true"), 3, "remove one"),
            (format!("{LAN}[fast_start]\nudp_speed = '2'"), 4, "no quotes"),
            (format!("```toml\n{LAN}```"), 1, "Markdown"),
            (format!("{LAN}[cluster]\netcd = ['192.0.2.5:2379']"), 4, "http://"),
            (format!("{LAN}[cluster]\netcd = ['http://192.0.2.5']"), 4, "with a port"),
            (format!("{LAN}[cluster]\n# etcd_user\netcd_user = 'a'"), 5, "add etcd_password_file"),
            (format!("{LAN}[cluster]\netcd_ca_file = '/a'"), 4, "https://"),
            (format!("{LAN}[admin]\nedit = true"), 4, "add token"),
            (format!("{LAN}[[cluster]]"), 3, "write [cluster]"),
            (format!("{LAN}viewers = ['192.0.2.0']"), 3, "/24"),
            (format!("{LAN}viewers = ['192.0.2.0/33']"), 3, "/24"),
            ("[intercept]\nlan = []".into(), 2, "at least one"),
            ("[intercept]\nlan = 'eth1'".into(), 2, "[\"eth1\"]"),
            ("[intercept]\nlan = ['a -j DROP']".into(), 2, "interface name"),
            ("[intercept]\nlan = [“eth1”]".into(), 2, "straight"),
            (String::new(), 1, "lan = "),
        ] {
            let said = Config::parse(&text).unwrap_err().to_string();
            assert!(said.starts_with(&format!("line {line}:")) && said.contains(mend), "{said}");
        }
    }
}
