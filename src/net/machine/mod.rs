//! Looks at whether this machine can do what a configuration asks of it. Nothing is changed, and
//! only the firewall takes privilege to read.

mod firewall;
mod nftables;
mod policy;
mod room;
mod routing;
mod software;

use std::fmt::Display;

use serde::Serialize;

pub use self::room::total_memory;
use super::links::Links;
use crate::config::Config;

/// What a finding is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Subject {
    Programs,
    Modules,
    Interfaces,
    Forwarding,
    RpFilter,
    Firewall,
    PolicyRouting,
    Mtu,
    Memory,
    CacheFolder,
    Certificates,
    Credentials,
    Cluster,
}

/// How serious a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    Ok,
    /// Something looks wrong, but it may be intended, or cannot be judged from here.
    Warning,
    /// millpond would not start, or would not do what the configuration says.
    Fault,
}

/// The result of one check.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub subject: Subject,
    pub status: Status,
    pub detail: String,
    /// What the operator can do about it. Every warning and fault has this.
    pub mend: Option<String>,
}

/// Returns, for each subject, either what is wrong or one finding that says what is right.
pub fn examine(config: &Config) -> Vec<Finding> {
    let links = Links::read();
    let bridged = config.intercept.lan.iter().any(|lan| links.bridge_of(lan).is_some());
    let mut findings = software::examine(bridged);
    findings.extend(routing::examine(&config.intercept, &links));
    findings.extend(firewall::examine(&config.intercept, &links));
    findings.extend(policy::examine(&config.intercept, &links));
    findings.extend(room::examine(&config.cache));
    findings
}

/// Collects what is wrong with one subject.
struct Findings {
    subject: Subject,
    findings: Vec<Finding>,
}

impl Findings {
    fn on(subject: Subject) -> Self {
        Self { subject, findings: Vec::new() }
    }

    fn fault(&mut self, detail: impl Display, mend: impl Display) {
        self.add(Status::Fault, detail, Some(mend.to_string()));
    }

    fn warn(&mut self, detail: impl Display, mend: impl Display) {
        self.add(Status::Warning, detail, Some(mend.to_string()));
    }

    /// Returns the findings, or if there are none, one that says all is well.
    fn or_ok(mut self, detail: impl Display) -> Vec<Finding> {
        if self.findings.is_empty() {
            self.add(Status::Ok, detail, None);
        }
        self.findings
    }

    fn add(&mut self, status: Status, detail: impl Display, mend: Option<String>) {
        let detail = detail.to_string();
        self.findings.push(Finding { subject: self.subject, status, detail, mend });
    }
}
