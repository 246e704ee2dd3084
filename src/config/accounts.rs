//! The user names and passwords in an origin's `credentials_file`.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::text;

/// Every signed request is checked against each line for its user.
const MAX_ACCOUNTS: usize = 256;

/// One line of the file. It prints without its password.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub user: String,
    password: String,
}

impl Account {
    pub fn reveal_password(&self) -> &str {
        &self.password
    }
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Account").field("user", &self.user).finish_non_exhaustive()
    }
}

/// All of the file's lines. A user may have several, as when each camera of a network has its own
/// password for `admin`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accounts(Arc<[Account]>);

impl Accounts {
    pub fn read(path: &Path) -> io::Result<Self> {
        Self::parse(&text::read(File::open(path)?)?).map_err(io::Error::other)
    }

    /// An error names the line and shows nothing of it, since any part may be a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut accounts = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let line = line.trim_matches(is_blank);
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let Some((user, password)) = line.split_once(':').filter(|(user, _)| !user.is_empty())
            else {
                return Err(format!("line {number} is not of the form user:password"));
            };
            let [user, password] = [user, password].map(|part| part.trim_matches(is_blank).into());
            accounts.push(Account { user, password });
        }
        match accounts.len() {
            0 => Err("it has no line of the form user:password".into()),
            1..=MAX_ACCOUNTS => Ok(Self(accounts.into())),
            _ => Err(format!("it has more than {MAX_ACCOUNTS} users, which is the limit")),
        }
    }

    pub fn all(&self) -> &[Account] {
        &self.0
    }
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || text::is_invisible(c)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_all_that_follows_the_first_colon() {
        let text = "# The lobby\n\nadmin:a:b#c d\n  admin : other\u{a0}\nguest:\n";
        let accounts = Accounts::parse(text).unwrap();
        let pairs: Vec<_> = accounts.all().iter().map(|it| (&*it.user, &*it.password)).collect();
        assert_eq!(pairs, [("admin", "a:b#c d"), ("admin", "other"), ("guest", "")]);
        assert!(!format!("{accounts:?}").contains("other"));
    }

    #[test]
    fn a_mistake_is_named_and_not_shown() {
        for (text, expected) in [
            ("ada:x\nhunter2", "line 2 is not"),
            (":hunter2", "line 1 is not"),
            ("# hunter2\n", "no line"),
            (&"ada:hunter2\n".repeat(257), "more than 256"),
        ] {
            let said = Accounts::parse(text).unwrap_err();
            assert!(said.contains(expected) && !said.contains("hunter2"), "{said}");
        }
    }
}
