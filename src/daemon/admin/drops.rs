//! How many packets the kernel could not hand to our queues.
//!
//! NFQUEUE's own figures are for root alone, and leave out what a queue that fails open lets pass.
//! The sockets' figures are for anyone, and count both.

use std::fs;
use std::io::{BufRead, BufReader};

const NETLINK_NETFILTER: &str = "12";

pub(super) struct QueueDrops {
    /// The inodes of the sockets that were open at start-up.
    inodes: Vec<String>,
}

impl QueueDrops {
    /// Call this once the queues are open.
    pub fn watch() -> Self {
        let Ok(descriptors) = fs::read_dir("/proc/self/fd") else {
            return Self { inodes: Vec::new() };
        };
        Self { inodes: descriptors.flatten().filter_map(|entry| socket_inode(&entry)).collect() }
    }

    pub fn count(&self) -> u64 {
        let Ok(table) = fs::File::open("/proc/self/net/netlink") else { return 0 };
        let mut total = 0;
        for line in BufReader::new(table).lines().map_while(Result::ok) {
            let columns: Vec<_> = line.split_ascii_whitespace().collect();
            if let [_, NETLINK_NETFILTER, .., drops, inode] = columns[..]
                && self.inodes.iter().any(|own| own == inode)
            {
                total += drops.parse::<u64>().unwrap_or(0);
            }
        }
        total
    }
}

fn socket_inode(descriptor: &fs::DirEntry) -> Option<String> {
    let target = fs::read_link(descriptor.path()).ok()?;
    Some(target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())
}
