//! What the subcommands that talk to a running daemon share.

use std::error::Error;
use std::io::ErrorKind;
use std::path::Path;

use serde::Serialize;

use super::{ConfigFile, Outcome, print};
use crate::admin::Client;
use crate::config::{self, Admin, Token};
use crate::net::Family;

const TOKEN_VARIABLE: &str = "MILLPOND_TOKEN";

#[derive(Debug, clap::Args)]
pub(super) struct Remote {
    /// The admin port to ask, in place of the configuration's. Its token comes from MILLPOND_TOKEN
    #[arg(long, value_name = "HOST:PORT")]
    admin: Option<String>,
    /// Report as JSON
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub fn run(&self, file: &ConfigFile, work: impl AsyncFnOnce(&Client) -> Outcome) -> Outcome {
        let client = self.client(file)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work(&client))
    }

    /// Prints `value` as JSON if that was asked for, and otherwise in words.
    pub fn report<T: Serialize>(&self, value: &T, in_words: impl FnOnce(&T) -> String) -> Outcome {
        print(if self.json { serde_json::to_string_pretty(value)? + "\n" } else { in_words(value) })
    }

    fn client(&self, file: &ConfigFile) -> Result<Client, Box<dyn Error>> {
        let read = |text: String| {
            Token::new(text.trim()).ok_or(format!("{TOKEN_VARIABLE} must be {}", Token::WANTED))
        };
        let given = std::env::var(TOKEN_VARIABLE).ok().filter(|text| !text.is_empty());
        let token = given.map(read).transpose()?;
        // The token in this box's configuration must not be sent to another box.
        if let Some(address) = &self.admin {
            let address = address.trim_start_matches("http://").trim_end_matches('/').into();
            return Ok(Client { address, token });
        }
        let Admin { mut listen, token: own, .. } = match file.load() {
            Ok(config) => config.admin,
            // A user who cannot read the default file may still ask the default port.
            Err(config::Error::Unreadable { cause, path })
                if path == Path::new(config::DEFAULT_PATH)
                    && matches!(
                        cause.kind(),
                        ErrorKind::NotFound | ErrorKind::PermissionDenied
                    ) =>
            {
                Admin::default()
            }
            Err(error) => {
                return Err(
                    format!("{error}\nWith --admin HOST:PORT, the file is not needed.").into()
                );
            }
        };
        if listen.ip().is_unspecified() {
            let family = Family::of(listen.ip());
            listen.set_ip(family.loopback());
        }
        Ok(Client { address: listen.to_string(), token: token.or(own) })
    }
}
