//! How many packets the kernel could not hand to our queues.
//!
//! NFQUEUE's own figures are for root alone, and leave out what a queue that fails open lets pass.
//! The sockets' figures are for anyone, and count both.

use std::fs;
use std::io::{BufRead, BufReader};

const NETLINK_NETFILTER: &str = "12";

/// The inodes of the sockets that were open at start-up.
pub(super) struct Drops(Vec<String>);

impl Drops {
    /// Call this once the queues are open.
    pub fn watch() -> Self {
        let inode = |entry: fs::DirEntry| {
            let target = fs::read_link(entry.path()).ok()?;
            Some(target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())
        };
        Self(
            fs::read_dir("/proc/self/fd")
                .into_iter()
                .flatten()
                .flatten()
                .filter_map(inode)
                .collect(),
        )
    }

    pub fn count(&self) -> u64 {
        let Ok(table) = fs::File::open("/proc/self/net/netlink") else { return 0 };
        let drops = |line: String| match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [_, NETLINK_NETFILTER, .., drops, inode] if self.0.iter().any(|own| own == inode) => {
                drops.parse::<u64>().ok()
            }
            _ => None,
        };
        BufReader::new(table).lines().map_while(Result::ok).filter_map(drops).sum()
    }
}
