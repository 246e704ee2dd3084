//! Puts the rules in place, and puts them back when a reload of the firewall has taken them away.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::Error;
use super::hub::Hub;
use crate::config::Config;
use crate::net::Family;
use crate::net::rules::{self, Rules};

/// Each look runs three programs for each family.
const LOOK_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Firewall {
    /// Those that are being intercepted.
    pub families: Vec<Family>,
    /// `None` if the operator manages the rules. The thread ends when the sender is dropped.
    watch: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Firewall {
    /// A box without IPv6 works all the same.
    pub fn open(hub: &Hub, mut families: Vec<Family>, manage: bool) -> Result<Self, Error> {
        let prepare = |family| {
            if manage {
                Rules::new(&hub.config(), family).apply()?;
            }
            hub.taps.clear(family).map_err(Error::NoRules)
        };
        prepare(Family::IPv4)?;
        if families.contains(&Family::IPv6)
            && let Err(error) = prepare(Family::IPv6)
        {
            log::warn!("IPv6 is forwarded but not cached: {error}");
            families.retain(|&family| family != Family::IPv6);
        }
        if !manage {
            return Ok(Self { families, watch: None });
        }
        let wanted = families.iter().map(|&family| Ok((family, rules::in_place(family)?)));
        let wanted = wanted.collect::<Result<_, Error>>()?;
        let ((stop, stopped), config) = (mpsc::channel(), Config::clone(&hub.config()));
        let thread = std::thread::Builder::new().name("firewall".into());
        let thread = thread.spawn(move || watch(&config, wanted, &stopped))?;
        Ok(Self { families, watch: Some((stop, thread)) })
    }

    pub fn close(self) -> Result<(), rules::Error> {
        let Some((stop, thread)) = self.watch else { return Ok(()) };
        drop(stop);
        let _ = thread.join();
        self.families.into_iter().map(rules::remove).fold(Ok(()), Result::and)
    }
}

fn watch(config: &Config, mut wanted: Vec<(Family, String)>, stopped: &mpsc::Receiver<()>) {
    while stopped.recv_timeout(LOOK_EVERY) == Err(RecvTimeoutError::Timeout) {
        for (family, wanted) in &mut wanted {
            if rules::in_place(*family).is_ok_and(|found| found != *wanted) {
                match Rules::new(config, *family).apply().and_then(|()| rules::in_place(*family)) {
                    Ok(now) => {
                        log::warn!("something has changed our {family} rules; they are back");
                        *wanted = now;
                    }
                    Err(error) => log::error!("our {family} rules are gone: {error}"),
                }
            }
        }
    }
}
