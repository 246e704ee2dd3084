//! Puts the rules in place, and puts them back when a reload of the firewall has taken them away.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::config::Config;
use crate::daemon::error::Error;
use crate::daemon::supervisor;
use crate::net::Family;
use crate::net::ipset::{Set, Sets};
use crate::net::routes::RuleChanges;
use crate::net::rules::{self, Rules};

/// Checks are this far apart because each runs three programs for each family.
const CHECK_EVERY: Duration = Duration::from_secs(10);
/// Every TCP viewer stalls without our policy rules, so a change to any of those is seen this soon.
const LISTEN_EVERY: Duration = Duration::from_millis(200);

pub(super) struct Firewall {
    families: Vec<Family>,
    /// There is no monitor if the operator manages the rules.
    monitor: Option<Monitor>,
}

/// The thread that checks the rules. It ends when `stop` is dropped.
struct Monitor {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<()>,
    /// Gives the outcome of the thread's first check.
    first_check: oneshot::Receiver<Result<(), rules::Error>>,
}

impl Firewall {
    /// Prepares each of `families`. Only IPv4 has to succeed, as a box without IPv6 works all the same.
    pub fn open(
        config: &Config,
        sets: &Sets,
        mut families: Vec<Family>,
        manage_rules: bool,
    ) -> Result<Self, Error> {
        let prepare = |family| -> Result<(), Error> {
            if manage_rules {
                Rules::new(config, family).apply()?;
            }
            // A daemon that was killed has left its entries in the sets.
            for set in Set::ALL {
                sets.flush(set, family).map_err(Error::NoRules)?;
            }
            Ok(())
        };
        prepare(Family::IPv4)?;
        if families.contains(&Family::IPv6)
            && let Err(error) = prepare(Family::IPv6)
        {
            log::warn!("IPv6 is forwarded but not cached: {error}");
            families.retain(|&family| family != Family::IPv6);
        }
        let monitor =
            if manage_rules { Some(Monitor::start(config, listings(&families)?)?) } else { None };
        Ok(Self { families, monitor })
    }

    /// Intercepts no family, and removes the rules that an earlier run has left.
    pub fn idle(manage_rules: bool) -> Self {
        for family in Family::BOTH.into_iter().filter(|_| manage_rules) {
            if let Err(error) = rules::remove(family) {
                log::debug!("no {family} rules are removed: {error}");
            }
        }
        Self { families: Vec::new(), monitor: None }
    }

    /// Takes over the rules that a restart in place has left, with their sets. A thread replaces
    /// them with this program's own, so that viewers need not wait for that.
    pub fn adopt(
        config: &Config,
        families: Vec<Family>,
        manage_rules: bool,
    ) -> Result<Self, Error> {
        let unknown = families.iter().map(|&family| (family, None)).collect();
        let monitor = if manage_rules { Some(Monitor::start(config, unknown)?) } else { None };
        Ok(Self { families, monitor })
    }

    /// Waits until adopted rules have been replaced. It may be called only once.
    pub async fn replaced(&mut self) -> Result<(), rules::Error> {
        let Some(monitor) = &mut self.monitor else { return Ok(()) };
        (&mut monitor.first_check).await.unwrap_or(Ok(()))
    }

    /// Whether the daemon installs and removes the rules.
    pub fn is_managed(&self) -> bool {
        self.monitor.is_some()
    }

    /// Returns the address families that are being intercepted.
    pub fn families(&self) -> &[Family] {
        &self.families
    }

    /// Removes the rules that the daemon installed. A failure in one family does not spare the other.
    pub fn close(self) -> Result<(), rules::Error> {
        let Some(monitor) = self.monitor else { return Ok(()) };
        drop(monitor.stop);
        let _ = monitor.thread.join();
        let mut outcome = Ok(());
        for family in self.families {
            outcome = outcome.and(rules::remove(family));
        }
        outcome
    }
}

/// What is installed for each family, or `None` if that is yet to be replaced.
type Listings = Vec<(Family, Option<String>)>;

fn listings(families: &[Family]) -> Result<Listings, rules::Error> {
    families.iter().map(|&family| Ok((family, Some(rules::in_place(family)?)))).collect()
}

impl Monitor {
    fn start(config: &Config, mut expected: Listings) -> Result<Self, Error> {
        let changes = RuleChanges::open()?;
        let config = config.clone();
        let (stop, stopped) = mpsc::channel();
        let is_replacing = expected.iter().any(|(_, listing)| listing.is_none());
        let first_pause = if is_replacing { Duration::ZERO } else { CHECK_EVERY };
        let (report, first_check) = oneshot::channel();
        let mut report = Some(report);
        let thread = supervisor::spawn_thread("firewall", move || {
            let mut next_check = Instant::now() + first_pause;
            while stopped.recv_timeout(LISTEN_EVERY) == Err(RecvTimeoutError::Timeout) {
                if !changes.take() && Instant::now() < next_check {
                    continue;
                }
                next_check = Instant::now() + CHECK_EVERY;
                let outcome = check(&config, &mut expected);
                if let Some(report) = report.take() {
                    let _ = report.send(outcome);
                }
            }
        })?;
        Ok(Self { stop, thread, first_check })
    }
}

/// Fails if adopted rules cannot be replaced. They then stay as they are, since viewers depend on them.
fn check(config: &Config, expected: &mut Listings) -> Result<(), rules::Error> {
    let mut outcome = Ok(());
    for &mut (family, ref mut listing) in expected {
        if let Some(listing) = listing {
            restore_if_changed(config, family, listing);
            continue;
        }
        match Rules::new(config, family).install().and_then(|()| rules::in_place(family)) {
            Ok(installed) => *listing = Some(installed),
            Err(error) => {
                log::error!("cannot replace our {family} rules: {error}");
                outcome = Err(error);
            }
        }
    }
    outcome
}

fn restore_if_changed(config: &Config, family: Family, expected: &mut String) {
    let has_changed = rules::in_place(family).is_ok_and(|found| found != *expected);
    if !has_changed {
        return;
    }
    match Rules::new(config, family).apply().and_then(|()| rules::in_place(family)) {
        Ok(restored) => {
            log::warn!("something has changed our {family} rules; they are back");
            *expected = restored;
        }
        Err(error) => log::error!("our {family} rules are gone: {error}"),
    }
}
