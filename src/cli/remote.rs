//! What the subcommands that talk to a running daemon share.

use std::error::Error;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;

use serde::Serialize;

use super::{ConfigFile, Outcome, print};
use crate::admin::Client;
use crate::config::{self, Admin, Token};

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

    pub fn report<T: Serialize>(&self, value: &T, in_words: impl FnOnce(&T) -> String) -> Outcome {
        print(if self.json { serde_json::to_string_pretty(value)? + "\n" } else { in_words(value) })
    }

    fn client(&self, file: &ConfigFile) -> Result<Client, Box<dyn Error>> {
        let read = |text: String| {
            Token::new(text.trim()).ok_or(format!("{TOKEN_VARIABLE} must be {}", Token::WANTED))
        };
        let given = std::env::var(TOKEN_VARIABLE).ok().filter(|text| !text.is_empty());
        let token = given.map(read).transpose()?;
        // This box's token is not for another.
        if let Some(address) = &self.admin {
            let address = address.trim_start_matches("http://").trim_end_matches('/').into();
            return Ok(Client { address, token });
        }
        let Admin { mut listen, token: own, .. } = match file.load() {
            Ok(config) => config.admin,
            // An ordinary user may still look.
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
            let (v4, v6) = (Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
            listen.set_ip(if listen.is_ipv4() { v4 } else { v6 });
        }
        Ok(Client { address: listen.to_string(), token: token.or(own) })
    }
}
