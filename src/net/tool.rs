//! Runs other programs, chiefly the system's firewall tools, and says what to do when they fail.

use std::io::{self, Write};
use std::process::{Command, Output, Stdio};
use std::sync::{RwLock, RwLockWriteGuard};

/// Why the rules could not be changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("`{program}` is not installed: install the {package} package")]
    NotInstalled { program: String, package: &'static str },
    #[error(
        "the kernel lacks the module {module}: load it with `modprobe {module}`, or install it.\n`{program}` said: {said}"
    )]
    Module { module: String, program: String, said: String },
    #[error(
        "{tables} does not see what {bridge} bridges: run `modprobe br_netfilter` and `ip link set {bridge} type bridge nf_call_{tables} 1`. The FORWARD chain then applies to it"
    )]
    Unfiltered { bridge: String, tables: &'static str },
    #[error("`{program}` failed: {said}")]
    Failed { program: String, said: String },
}

/// Each running tool has a share of this lock.
static RUNNING: RwLock<()> = RwLock::new(());

/// Keeps any tool from being started, until it is dropped.
#[must_use]
pub struct NoTools {
    _lock: RwLockWriteGuard<'static, ()>,
}

/// Returns `None` while a tool is running. A restart in place would cut that tool's input short, and
/// a tool that started during one would inherit the viewers' sockets.
pub fn stop_tools() -> Option<NoTools> {
    RUNNING.try_write().ok().map(|lock| NoTools { _lock: lock })
}

/// Runs a program with `input` on its standard input, and returns what it printed.
pub fn run(program: &str, arguments: &[&str], input: &str) -> Result<String, Error> {
    let output = output(program, arguments, input);
    let program = program.to_owned();
    match output {
        Ok(output) if output.status.success() => {
            Ok(String::from_utf8_lossy(&output.stdout).into_owned())
        }
        Ok(output) => {
            let said = String::from_utf8_lossy(&output.stderr).trim().to_owned();
            match missing_module(&program, &said, input) {
                Some(module) => Err(Error::Module { module, program, said }),
                None => Err(Error::Failed { program, said }),
            }
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(Error::NotInstalled { package: package_of(&program), program })
        }
        Err(error) => Err(Error::Failed { program, said: error.to_string() }),
    }
}

/// Runs a program likewise, and leaves it to the caller to judge how that went.
pub fn output(program: &str, arguments: &[&str], input: &str) -> io::Result<Output> {
    let _running = RUNNING.read();
    // The program is given by its full path. With a bare name and another PATH, Rust would
    // fork, which has a cost for every page of the cache.
    let mut command = Command::new(find(program).ok_or(std::io::ErrorKind::NotFound)?);
    command.args(arguments).env("PATH", search_path()).env("LC_ALL", "C");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    // A program that stops reading has failed, and its own message says why.
    if let Some(mut stdin) = child.stdin.take() {
        let _ = stdin.write_all(input.as_bytes());
    }
    child.wait_with_output()
}

pub(super) fn is_installed(program: &str) -> bool {
    find(program).is_some()
}

fn find(program: &str) -> Option<std::path::PathBuf> {
    std::env::split_paths(&search_path())
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

pub(super) fn package_of(program: &str) -> &'static str {
    match program {
        "ip" => "iproute2",
        "ipset" => "ipset",
        _ => "iptables",
    }
}

/// Adds the `sbin` folders to the path, since Debian leaves them out of an ordinary user's.
fn search_path() -> String {
    let own = std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into());
    format!("{own}:/usr/sbin:/sbin")
}

/// Works out from a tool's error message which kernel module it lacks, if that is the trouble.
fn missing_module(program: &str, said: &str, input: &str) -> Option<String> {
    let word_after = |text: &str, marker: &str| {
        let rest = text.split_once(marker)?.1.trim_start_matches(['`', '\'']);
        rest.split(|c: char| !c.is_ascii_alphanumeric()).next().map(str::to_owned)
    };
    if program == "ipset" {
        let known = [
            ("set type not supported", "ip_set_hash_ipport"),
            ("Cannot open session", "ip_set"),
            ("Invalid argument", "ip_set"),
        ];
        return known
            .into_iter()
            .find(|(sign, _)| said.contains(sign))
            .map(|(_, module)| module.into());
    }
    if let Some(table) =
        word_after(said, "initialize table ").or_else(|| word_after(said, "tables table "))
    {
        return Some(format!("{}_{table}", program.split('-').next()?.trim_end_matches('s')));
    }
    let named = ["Extension ", "load match ", "load target "]
        .into_iter()
        .find_map(|marker| word_after(said, marker));
    let by_line = || {
        let number: usize = word_after(said, "line ")?.parse().ok()?;
        let line = input.lines().nth(number.checked_sub(1)?)?;
        word_after(line, "-j ").filter(|target| {
            said.contains("No such file")
                && ["TPROXY", "NFQUEUE", "CT", "TEE"].contains(&target.as_str())
        })
    };
    // The MARK and CONNMARK targets live in the modules of the matches.
    named
        .or_else(by_line)
        .map(|name| format!("xt_{}", name.replace("CONNMARK", "connmark").replace("MARK", "mark")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_the_module_behind_each_kind_of_complaint() {
        for (program, said, module) in [
            (
                "iptables-restore",
                "Warning: Extension CONNMARK revision 0 not supported",
                Some("xt_connmark"),
            ),
            (
                "iptables-restore",
                "Couldn't load match `set':No such file or directory",
                Some("xt_set"),
            ),
            ("ip6tables-restore", "unable to initialize table 'nat'", Some("ip6table_nat")),
            (
                "iptables-restore",
                "line 2: RULE_APPEND failed (No such file or directory)",
                Some("xt_NFQUEUE"),
            ),
            ("ipset", "Kernel error received: set type not supported", Some("ip_set_hash_ipport")),
            ("iptables-restore", "line 2 failed", None),
        ] {
            assert_eq!(
                missing_module(program, said, "*mangle\n-A X -j NFQUEUE\n").as_deref(),
                module
            );
        }
    }
}
