//! What the process is allowed to do.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Bit numbers from `linux/capability.h`.
const NEEDED: [(&str, u32); 2] = [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13)];

/// Capabilities that the process lacks.
#[derive(Debug, thiserror::Error)]
#[error("millpond needs {0}: run it as root, or from its systemd unit")]
pub struct Missing(String);

/// Passes where there is no `/proc`, and leaves it to the kernel to refuse.
pub fn check() -> Result<(), Missing> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let lacks = |&(name, bit): &(&'static str, u32)| (effective? >> bit & 1 == 0).then_some(name);
    let missing: Vec<_> = NEEDED.iter().filter_map(lacks).collect();
    if missing.is_empty() { Ok(()) } else { Err(Missing(missing.join(" and "))) }
}

/// Raises the limit on open files as far as allowed, and returns it.
pub fn raise_file_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard) as _
}
