//! What the process is allowed to do.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The capabilities that the daemon needs, with their bit numbers from `linux/capability.h`.
const NEEDED: [(&str, u32); 2] = [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13)];

/// Capabilities that the process lacks.
#[derive(Debug, thiserror::Error)]
#[error("millpond needs {0}: run it as root, or from its systemd unit")]
pub struct Missing(String);

/// Checks the process's capabilities. Without `/proc` it passes, and leaves the kernel to refuse.
pub fn check() -> Result<(), Missing> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let Some(effective) = effective else { return Ok(()) };
    let mut missing = Vec::new();
    for (name, bit) in NEEDED {
        if effective & (1 << bit) == 0 {
            missing.push(name);
        }
    }
    if missing.is_empty() { Ok(()) } else { Err(Missing(missing.join(" and "))) }
}

/// Raises the limit on open files as far as allowed, and returns it.
pub fn raise_file_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard) as _
}
