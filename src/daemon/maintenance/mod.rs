//! The back end of the settings page: the configuration, the log, bug reports and updates.

mod appliance;
mod editor;
mod report;
mod settings_file;
mod work;

use std::rc::Rc;

use hyper::StatusCode;
use hyper::body::Incoming;
use tokio::sync::Mutex;

use self::appliance::Appliance;
use self::editor::Editor;
pub(super) use self::settings_file::undo_unconfirmed_change;
use self::work::{blocking, to_its_end};
use super::state::{CurrentConfig, Restarts};
use super::supervisor;
use crate::admin::api::{self, Refusal};
use crate::logbook;
use crate::metrics::Metrics;

pub(super) struct Maintenance {
    config: CurrentConfig,
    appliance: Option<Appliance>,
    editor: Rc<Editor>,
    /// Is held while `millpond check` runs, since a small box has no room for several.
    checking: Mutex<()>,
    uploading: Mutex<()>,
}

impl Maintenance {
    pub fn start(config: CurrentConfig, restarts: Restarts, metrics: Metrics) -> Self {
        let appliance = Appliance::find();
        let editor = Rc::new(Editor::new(config.clone(), restarts, metrics, appliance.clone()));
        supervisor::spawn_task("settings on trial", editor.clone().undo_when_due());
        Self { config, appliance, editor, checking: Mutex::default(), uploading: Mutex::default() }
    }

    fn editor(&self) -> Result<Rc<Editor>, Refusal> {
        if self.config.get().admin.edit {
            return Ok(self.editor.clone());
        }
        let why = "editing the configuration here is off: set edit = true under [admin]";
        Err(Refusal::new(StatusCode::FORBIDDEN, why))
    }

    fn appliance(&self) -> Result<&Appliance, Refusal> {
        let why = "only the disk image is updated here; upgrade the package or the program instead";
        self.appliance.as_ref().ok_or_else(|| Refusal::new(StatusCode::NOT_FOUND, why))
    }
}

impl crate::admin::Maintenance for Maintenance {
    async fn settings(&self) -> Result<api::Settings, Refusal> {
        self.editor()?.settings().await
    }

    async fn check_settings(&self, text: String) -> Result<api::Checked, Refusal> {
        self.editor()?;
        let _one_at_a_time = self.checking.lock().await;
        let appliance = self.appliance.clone();
        blocking(move || report::check(&text, appliance.as_ref())).await
    }

    async fn apply_settings(&self, change: api::NewSettings) -> Result<api::Settings, Refusal> {
        let editor = self.editor()?;
        to_its_end(async move { editor.apply(change).await }).await
    }

    /// A change that has turned editing off can be kept too.
    async fn keep_settings(&self) -> Result<(), Refusal> {
        let editor = self.editor.clone();
        to_its_end(async move { editor.keep().await }).await
    }

    fn trial(&self) -> Option<u64> {
        self.editor.seconds_left()
    }

    async fn log(&self) -> Result<Vec<String>, Refusal> {
        match self.appliance.clone() {
            Some(appliance) => blocking(move || appliance.journal()).await,
            None => Ok(logbook::recent().lines.into()),
        }
    }

    async fn report(&self, status: api::Status) -> Result<String, Refusal> {
        let log = self.log().await?;
        let _one_at_a_time = self.checking.lock().await;
        let (path, appliance) = (self.config.path(), self.appliance.clone());
        let token = self.config.get().admin.token.clone();
        blocking(move || Ok(report::write(&path, appliance.as_ref(), &status, &log, token))).await
    }

    async fn update(&self) -> Result<api::Update, Refusal> {
        let appliance = self.appliance()?.clone();
        blocking(move || appliance.update()).await
    }

    async fn receive_update(&self, bundle: Incoming) -> Result<api::Update, Refusal> {
        let busy = || Refusal::new(StatusCode::CONFLICT, "another update is under way");
        let _only_one = self.uploading.try_lock().map_err(|_| busy())?;
        if self.update().await?.state.is_under_way() {
            return Err(busy());
        }
        self.appliance()?.receive_update(bundle).await?;
        self.update().await
    }
}
