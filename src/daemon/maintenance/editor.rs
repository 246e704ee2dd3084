//! Changes the settings on trial: unless the operator can still reach the box to confirm a change,
//! it is undone after a minute.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use hyper::StatusCode;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::sync::Mutex;

use super::appliance::Appliance;
use super::settings_file::SettingsFile;
use super::work::blocking;
use crate::admin::api::{self, Refusal};
use crate::clock::Instant;
use crate::config::Config;
use crate::daemon::state::{CurrentConfig, Restarts};
use crate::metrics::Metrics;

const TRIAL_TIME: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Editor {
    config: CurrentConfig,
    restarts: Restarts,
    metrics: Metrics,
    appliance: Option<Appliance>,
    /// Whoever reads or changes the file holds this lock.
    file: Mutex<SettingsFile>,
    /// When the change that is on trial will be undone.
    deadline: Cell<Option<Instant>>,
}

impl Editor {
    /// A change that has taken a restart in place gets its whole minute afterwards.
    pub fn new(
        config: CurrentConfig,
        restarts: Restarts,
        metrics: Metrics,
        appliance: Option<Appliance>,
    ) -> Self {
        let file = SettingsFile::find(&config.path(), appliance.as_ref());
        let deadline = file.is_on_trial().then(|| Instant::now() + TRIAL_TIME);
        Self { config, restarts, metrics, appliance, file: file.into(), deadline: deadline.into() }
    }

    pub fn seconds_left(&self) -> Option<u64> {
        Some(self.deadline.get()?.saturating_duration_since(Instant::now()).as_secs())
    }

    pub async fn settings(&self) -> Result<api::Settings, Refusal> {
        let file = self.file.lock().await;
        Ok(api::Settings { text: on_file(&file, SettingsFile::read).await? })
    }

    pub async fn apply(&self, change: api::NewSettings) -> Result<api::Settings, Refusal> {
        let api::NewSettings { text, replaces } = change;
        Config::parse(&text).map_err(|it| Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, it))?;
        let file = self.file.lock().await;
        if replaces.is_some() && replaces != Some(on_file(&file, SettingsFile::read).await?) {
            let why = "the file has changed since you loaded it; load it again";
            return Err(Refusal::new(StatusCode::CONFLICT, why));
        }
        let written = text.clone();
        on_file(&file, move |file| file.put_on_trial(&written)).await?;
        self.deadline.set(Some(Instant::now() + TRIAL_TIME));
        log::info!("the settings have been changed through the admin port, and are on trial");
        self.take_up_file();
        Ok(api::Settings { text })
    }

    /// A confirmation shows that the operator is not locked out only if the change is in force.
    pub async fn keep(&self) -> Result<(), Refusal> {
        let file = self.file.lock().await;
        if self.deadline.get().is_none() {
            return Err(Refusal::new(StatusCode::GONE, "no change is on trial"));
        }
        if !self.is_in_force(&file).await? {
            let why = match self.restarts.failure() {
                Some(reason) if !self.restarts.is_under_way() => reason,
                _ if self.metrics.last_reload_successful.get() == 0 => "see the log".into(),
                _ => "wait a moment".into(),
            };
            let why = format!("the change is not in force: {why}");
            return Err(Refusal::new(StatusCode::CONFLICT, why));
        }
        on_file(&file, SettingsFile::keep).await?;
        self.deadline.set(None);
        log::info!("the changed settings are kept");
        Ok(())
    }

    pub async fn undo_when_due(self: Rc<Self>) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let file = self.file.lock().await;
            let Some(deadline) = self.deadline.get() else { continue };
            // The operator's minute begins once the image has set the network up.
            if self.appliance.as_ref().is_some_and(Appliance::is_busy) {
                self.deadline.set(Some(Instant::now() + TRIAL_TIME));
                continue;
            }
            if Instant::now() < deadline {
                continue;
            }
            self.deadline.set(None);
            match on_file(&file, SettingsFile::undo).await {
                Ok(()) => log::warn!("a change of the settings was not confirmed, and is undone"),
                Err(error) => log::error!("cannot undo a change of the settings: {error}"),
            }
            self.take_up_file();
        }
    }

    async fn is_in_force(&self, file: &SettingsFile) -> Result<bool, Refusal> {
        let written = on_file(file, SettingsFile::read).await?;
        let path = self.config.path();
        let derived = blocking(move || Config::read(&path).map_err(std::io::Error::other)).await?;
        let is_derived_from_it = match self.appliance.clone() {
            Some(appliance) => blocking(move || Ok(appliance.applied())).await? == Some(written),
            None => true,
        };
        let texts = self.config.texts();
        Ok(is_derived_from_it
            && texts.reloaded.unwrap_or(texts.started) == derived
            && self.config.restart_needed().is_empty()
            && !self.restarts.is_under_way())
    }

    /// The image watches the file itself, since it has the network to set up first.
    fn take_up_file(&self) {
        if self.appliance.is_none() {
            let _ = kill(Pid::this(), Signal::SIGHUP);
        }
    }
}

async fn on_file<T: Send + 'static>(
    file: &SettingsFile,
    work: impl FnOnce(&SettingsFile) -> std::io::Result<T> + Send + 'static,
) -> Result<T, Refusal> {
    let file = file.clone();
    blocking(move || work(&file)).await
}
