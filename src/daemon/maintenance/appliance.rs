//! What the disk image offers the daemon, which has no privilege to change the system itself.
//!
//! `MILLPOND_APPLIANCE` names a folder with these entries:
//!
//! | Entry | What it is |
//! |---|---|
//! | `settings` | The file that the operator edits. The image watches it. |
//! | `busy` | It exists while the image is acting on a change of that file. |
//! | `applied` | A copy of that file, made once the image has acted on it |
//! | `complete` | A program that fills in what a configuration on its input leaves open |
//! | `journal` | A program that prints the end of the system's log |
//! | `version` | The name of the running system |
//! | `inbox` | A folder. The image installs an `update.raucb` that appears there. |
//! | `update` | A line with the state of the last update, and then words for the operator |

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};

use super::work::blocking;
use crate::admin::api::{self, Refusal, UpdateState};
use crate::config::Config;
use crate::net::tool;

/// No bundle is larger than the slot that it is for.
const MAX_BUNDLE_BYTES: u64 = 384 << 20;

#[derive(Clone, Debug)]
pub(super) struct Appliance(PathBuf);

/// A bundle that is being received. Dropping it deletes what there is of it.
struct Upload {
    file: File,
    path: PathBuf,
}

impl Appliance {
    pub fn find() -> Option<Self> {
        std::env::var_os("MILLPOND_APPLIANCE").map(|folder| Self(folder.into()))
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join("settings")
    }

    pub fn is_busy(&self) -> bool {
        self.0.join("busy").exists()
    }

    pub fn applied(&self) -> Option<String> {
        Config::read(&self.0.join("applied")).ok()
    }

    pub fn complete(&self, text: &str) -> io::Result<String> {
        self.run("complete", text)
    }

    pub fn journal(&self) -> io::Result<Vec<String>> {
        Ok(self.run("journal", "")?.lines().map(Into::into).collect())
    }

    pub fn version(&self) -> io::Result<String> {
        Ok(fs::read_to_string(self.0.join("version"))?.trim().into())
    }

    pub fn update(&self) -> io::Result<api::Update> {
        // The image reports before it takes the bundle, so looking in this order misses no update.
        let is_waiting = self.bundle().exists();
        let report = fs::read_to_string(self.0.join("update")).unwrap_or_default();
        let (state, message) = match report.split_once('\n') {
            _ if is_waiting => (UpdateState::Installing, "The update is about to be installed."),
            Some((state, message)) => (state.parse().map_err(io::Error::other)?, message),
            None => (UpdateState::Idle, ""),
        };
        Ok(api::Update { version: self.version()?, state, message: message.trim().into() })
    }

    /// Stores a bundle for the image, which checks its signature.
    pub async fn receive_update(&self, mut bundle: Incoming) -> Result<(), Refusal> {
        if bundle.size_hint().exact().is_none_or(|len| len == 0 || len > MAX_BUNDLE_BYTES) {
            let why =
                format!("send a bundle of up to {} MiB, with its length", MAX_BUNDLE_BYTES >> 20);
            return Err(Refusal::new(StatusCode::BAD_REQUEST, why));
        }
        let whole = self.bundle();
        let path = whole.with_added_extension("partial");
        let upload = Arc::new(blocking(|| Ok(Upload { file: File::create(&path)?, path })).await?);
        while let Some(frame) = bundle.frame().await {
            let frame = frame.map_err(|error| Refusal::new(StatusCode::BAD_REQUEST, error))?;
            let (upload, bytes) = (upload.clone(), frame.into_data().unwrap_or_default());
            blocking(move || (&upload.file).write_all(&bytes)).await?;
        }
        blocking(move || {
            upload.file.sync_all()?;
            fs::rename(&upload.path, whole)
        })
        .await
    }

    fn bundle(&self) -> PathBuf {
        self.0.join("inbox/update.raucb")
    }

    fn run(&self, program: &str, input: &str) -> io::Result<String> {
        tool::run(&self.0.join(program).to_string_lossy(), &[], input).map_err(io::Error::other)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
