//! The configuration file, as the settings page changes it.
//!
//! While a change is on trial, the text from before it is in a file beside it, whose name ends in
//! `.undo`. That is written first and removed last, so a crash or a power cut undoes the change too.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::appliance::Appliance;
use crate::config::Config;

#[derive(Clone, Debug)]
pub(super) struct SettingsFile(PathBuf);

/// Puts the old settings back, if the last run has ended with a change on trial.
pub fn undo_unconfirmed_change(config_path: &Path) {
    let file = SettingsFile::find(config_path, Appliance::find().as_ref());
    if file.is_on_trial() {
        match file.undo() {
            Ok(()) => log::warn!("a change of the settings was never confirmed, and is undone"),
            Err(error) => log::error!("cannot undo a change of the settings: {error}"),
        }
    }
}

impl SettingsFile {
    /// The image derives the daemon's configuration from another file, which is the one to edit.
    pub fn find(config_path: &Path, appliance: Option<&Appliance>) -> Self {
        let path = appliance.map_or(config_path.into(), Appliance::settings);
        Self(fs::canonicalize(&path).unwrap_or(path))
    }

    pub fn read(&self) -> io::Result<String> {
        Config::read(&self.0).map_err(io::Error::other)
    }

    /// On FAT, a power cut can leave the old text empty. The file has not been changed by then.
    pub fn is_on_trial(&self) -> bool {
        fs::metadata(self.beside("undo")).is_ok_and(|old| old.len() > 0)
    }

    /// A second change during a trial is undone together with the first.
    pub fn put_on_trial(&self, text: &str) -> io::Result<()> {
        let write = || {
            if self.is_on_trial() {
                return self.replace(&self.0, text.as_bytes());
            }
            self.replace(&self.beside("undo"), &fs::read(&self.0)?)?;
            self.replace(&self.0, text.as_bytes()).inspect_err(|_| drop(self.undo()))
        };
        write().map_err(|error| {
            let folder = self.folder().display();
            io::Error::other(format!("millpond's user cannot write in {folder}: {error}"))
        })
    }

    pub fn keep(&self) -> io::Result<()> {
        fs::remove_file(self.beside("undo"))?;
        self.sync_folder()
    }

    pub fn undo(&self) -> io::Result<()> {
        fs::rename(self.beside("undo"), &self.0)?;
        self.sync_folder()
    }

    /// The new file is as private as the configuration, which may hold the token.
    fn replace(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let new = self.beside("new");
        let mode = fs::metadata(&self.0)?.permissions().mode() & 0o777;
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(mode).open(&new)?;
        // This overrides the umask. FAT refuses it, and has one mode for all files.
        let _ = file.set_permissions(fs::Permissions::from_mode(mode));
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(new, path)?;
        self.sync_folder()
    }

    fn beside(&self, ending: &str) -> PathBuf {
        self.0.with_added_extension(ending)
    }

    fn folder(&self) -> &Path {
        self.0.parent().unwrap_or(Path::new("/"))
    }

    fn sync_folder(&self) -> io::Result<()> {
        File::open(self.folder())?.sync_all()
    }
}
