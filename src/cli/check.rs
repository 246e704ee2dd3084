//! `millpond check` looks for faults in the configuration and in the machine.

use std::fmt::Write;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use humantime::format_duration;
use serde_json::json;
use tokio::task::LocalSet;

use super::terminal::count;
use super::{ConfigFile, Outcome, print};
use crate::cluster::Secret;
use crate::config::{
    Accounts, Cache, Cluster, Config, Dsmcc, FastStart, Layering, Preloading, Serve, Vlan, Web,
};
use crate::net::etcd::{Credentials, Etcd};
use crate::net::machine::{self, Finding, Status, Subject};
use crate::upstream::tls::trusted;

#[derive(Debug, clap::Args)]
pub(super) struct Check {
    /// Check the file alone, as when it is meant for another machine
    #[arg(long)]
    file_only: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn execute(self, file: &ConfigFile) -> Outcome {
        let config = file.load();
        let findings = match &config {
            Ok(config) if !self.file_only => {
                let findings =
                    machine::examine(config).into_iter().chain(certificates(&config.web));
                let files = config.origins.iter().filter_map(|it| it.credentials_file.as_deref());
                let findings = findings.chain(files.map(examine_credentials));
                findings.chain(config.cluster.iter().flat_map(examine_cluster)).collect()
            }
            _ => Vec::new(),
        };
        let faults = || findings.iter().filter(|finding| finding.status == Status::Fault);

        if self.json {
            let mistake = config.as_ref().err().map(ToString::to_string);
            let problems: Vec<_> =
                mistake.into_iter().chain(faults().map(|fault| fault.detail.clone())).collect();
            let ok = problems.is_empty();
            print(format!(
                "{:#}\n",
                json!({ "ok": ok, "problems": problems, "machine": findings })
            ))?;
        } else if let Ok(config) = &config {
            print(summary(config) + &report(&findings))?;
        }
        config?;
        match faults().count() {
            0 => Ok(()),
            1 => Err("this machine has a fault".into()),
            count => Err(format!("this machine has {count} faults").into()),
        }
    }
}

/// Reports a fault for each HTTPS mount that could trust no server.
fn certificates(mounts: &[Web]) -> impl Iterator<Item = Finding> {
    mounts.iter().filter(|web| web.origin.scheme_str() == Some("https")).filter_map(|web| {
        let error = trusted(web.ca_file.as_deref(), "web.ca_file").err()?;
        let mend = "install ca-certificates, or name a readable PEM file in web.ca_file";
        Some(Finding {
            subject: Subject::Certificates,
            status: Status::Fault,
            detail: format!("{}: {error}", web.mount),
            mend: Some(mend.into()),
        })
    })
}

/// Checks that a `credentials_file` can be used, and not by everyone.
fn examine_credentials(path: &Path) -> Finding {
    const READABLE_BY_OTHERS: u32 = 0o004;
    let shown = path.display();
    let mode = fs::metadata(path).map_or(0, |file| file.permissions().mode());
    let (status, detail, mend) = match Accounts::read(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => (
            Status::Warning,
            format!("this user cannot read {shown}"),
            Some("check as the user that millpond runs as".into()),
        ),
        Err(error) => (
            Status::Fault,
            format!("{shown}: {error}"),
            Some("give that file a line user:password for each user".into()),
        ),
        Ok(_) if mode & READABLE_BY_OTHERS != 0 => (
            Status::Warning,
            format!("every user of this machine can read the passwords in {shown}"),
            Some(format!(
                "give it to the user or group that millpond runs as, and run `chmod o= {shown}`"
            )),
        ),
        Ok(accounts) => {
            (Status::Ok, format!("{shown} has {}", count(accounts.all().len(), "password")), None)
        }
    };
    Finding { subject: Subject::Credentials, status, detail, mend }
}

/// Checks the cluster's files, and whether each member of etcd lets the box in.
fn examine_cluster(settings: &Cluster) -> Vec<Finding> {
    let finding = |status, detail: String, mend: Option<&str>| Finding {
        subject: Subject::Cluster,
        status,
        detail,
        mend: mend.map(Into::into),
    };
    let mend = "give every box the same file, readable by millpond's user; `openssl rand -hex 32` makes one";
    let secret = Secret::load(&settings.secret_file).err();
    let secret = secret.map(|error| finding(Status::Fault, error.to_string(), Some(mend)));
    let try_member = async |endpoint, credentials| -> Result<_, Box<dyn std::error::Error>> {
        let etcd = Etcd::connect(endpoint, credentials, &settings.prefix).await?;
        etcd.list(drop).await?;
        Ok(settings.address(etcd.local_ip())?)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let members = match (&Credentials::load(settings), runtime) {
        (Err(error), _) => {
            vec![finding(Status::Fault, error.to_string(), Some("correct that setting"))]
        }
        (Ok(credentials), Ok(runtime)) => {
            let examine = |endpoint| match LocalSet::new()
                .block_on(&runtime, try_member(endpoint, credentials))
            {
                Ok(own) => finding(
                    Status::Ok,
                    format!("etcd at {endpoint} answers; this box is {own}"),
                    None,
                ),
                Err(error) => {
                    let mend = "see to etcd, or to the settings in [cluster]; until then the box serves alone";
                    finding(Status::Warning, format!("etcd at {endpoint}: {error}"), Some(mend))
                }
            };
            settings.etcd.iter().map(examine).collect()
        }
        (Ok(_), Err(_)) => Vec::new(),
    };
    secret.into_iter().chain(members).collect()
}

fn summary(config: &Config) -> String {
    let Config {
        intercept,
        cache,
        fast_start,
        send,
        preload,
        admin,
        origins,
        dsmcc,
        serve,
        web,
        cluster,
        network,
    } = config;
    fn list(items: &[impl ToString]) -> String {
        let items: Vec<_> = items.iter().map(ToString::to_string).collect();
        if items.is_empty() { "none".into() } else { items.join(", ") }
    }
    let networks = match &intercept.viewers[..] {
        [] => String::new(),
        networks => format!(" in {}", list(networks)),
    };
    let lan = list(&intercept.lan);
    let ports = list(&intercept.rtsp_ports);
    let disk = match cache.disk.0 {
        0 => "no disk".into(),
        _ => format!("{} in {}", cache.disk, cache.dir.display()),
    };
    let fresh = format_duration(cache.revalidate_after);
    let mut rows = vec![
        ("viewers", format!("on {lan}{networks}, RTSP ports {ports}")),
        ("cache", format!("{} of RAM, {disk}, revalidated after {fresh}", cache.ram)),
        ("eviction", describe_eviction(cache)),
        ("fast start", describe_fast_start(fast_start)),
        ("bursts", format!("up to {}", send.burst)),
        ("preloads", describe_preloads(preload)),
        ("admin", format!("http://{}/", admin.listen)),
        ("origins", format!("{} with rules of their own", origins.len())),
    ];
    if intercept.observe {
        rows.insert(1, ("observing", "nothing is intercepted or cached".into()));
    }
    if admin.edit {
        rows.push(("editing", format!("at http://{}/settings", admin.listen)));
    }
    if let Some(network) = network {
        rows.extend(network.segments().map(|segment| ("network", describe_segment(&segment))));
    }
    if let Some(Serve { listen, .. }) = serve {
        for Web { mount, origin, .. } in web {
            rows.push(("web", format!("rtsp://{listen}{mount} plays {origin}")));
        }
    }
    rows.extend(dsmcc.iter().map(|server| ("DSM-CC", describe_dsmcc(server))));
    if dsmcc.is_empty() {
        rows.push(("DSM-CC", "no servers".into()));
    }
    if let Some(Cluster { etcd, listen, prefix, redirect, .. }) = cluster {
        let redirects = if *redirect { ", viewers of web titles redirected" } else { "" };
        rows.push((
            "cluster",
            format!("{prefix} at {}, siblings on {listen}{redirects}", list(etcd)),
        ));
    }
    let rows: String = rows.iter().map(|(name, text)| format!("  {name:11} {text}\n")).collect();
    format!("The configuration is valid.\n{rows}")
}

fn describe_segment(&Vlan { id, address, gateway }: &Vlan) -> String {
    let name = if id == 0 { "untagged".into() } else { format!("VLAN {id}") };
    let address = address.map_or("DHCP".into(), |address| address.to_string());
    let gateway = gateway.map(|gateway| format!(" by {gateway}")).unwrap_or_default();
    format!("{name}: {address}{gateway}, on the disk image only")
}

fn describe_eviction(Cache { policy, layers, serve_thinned, trace, .. }: &Cache) -> String {
    let layers = match (layers, serve_thinned) {
        (Layering::Oioo, _) => String::new(),
        (_, true) => format!(", layers by {layers}, thinned titles served as they are"),
        (_, false) => format!(", layers by {layers}, which saves nothing without serve_thinned"),
    };
    let trace = trace.as_ref().map(|path| format!(", plays written to {}", path.display()));
    format!("by the {policy} policy{layers}{}", trace.unwrap_or_default())
}

fn describe_fast_start(&FastStart { amount, udp_speed, tcp_speed }: &FastStart) -> String {
    if amount.is_zero() {
        return "off".into();
    }
    let amount = format_duration(amount);
    format!("the first {amount} at {udp_speed}x over UDP and {tcp_speed}x over TCP")
}

fn describe_preloads(Preloading { web_rate, ranges }: &Preloading) -> String {
    format!("up to {web_rate} a second from web servers, and ranges = {ranges} at RTSP origins")
}

fn describe_dsmcc(&Dsmcc { server, media_port, forward_direction }: &Dsmcc) -> String {
    let port = media_port.map_or("the commands' port".into(), |port| format!("port {port}"));
    format!("{server}, media to {port}, direction {} is forward", u8::from(forward_direction))
}

fn report(findings: &[Finding]) -> String {
    let mut text = String::from(if findings.is_empty() { "" } else { "This machine:\n" });
    for Finding { subject, status, detail, mend } in findings {
        let _ = writeln!(text, "  {status:8} {subject:14} {detail}");
        if let Some(mend) = mend {
            let _ = writeln!(text, "  {:8} {:14} {mend}", "", "to mend:");
        }
    }
    text
}
