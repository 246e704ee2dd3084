//! Checks whether there is room for the two tiers of the cache.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, access};

use super::{Finding, Findings, Subject};
use crate::config::{Cache, Size};

/// With titles of half an hour at 1 Mbit/s, this many bytes on disk need one byte of RAM for their
/// summaries.
const DISK_TO_INDEX: u64 = 100_000;

pub(super) fn examine(cache: &Cache) -> Vec<Finding> {
    memory(cache.ram, cache.disk).into_iter().chain(folder(&cache.dir, cache.disk)).collect()
}

/// Returns how much RAM the machine has.
pub fn total_memory() -> Option<Size> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let kib = |line: &str| line.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse().ok();
    text.lines().find_map(kib).map(|kib: u64| Size(kib << 10))
}

fn memory(ram: Size, disk: Size) -> Vec<Finding> {
    let Some(total) = total_memory() else { return Vec::new() };
    let mut found = Findings::on(Subject::Memory);
    let detail = format!("cache.ram is {ram} of the machine's {total}");
    let mend = format!("set cache.ram to at most \"{}MiB\"", total.0 >> 21);
    if ram >= total {
        found.fault(&detail, mend);
    } else if ram.0 > total.0 / 4 * 3 {
        found.warn(&detail, mend);
    } else if ram.0 + disk.0 / DISK_TO_INDEX > total.0 / 4 * 3 {
        let index = Size(disk.0 / DISK_TO_INDEX);
        let most = Size((total.0 / 4 * 3 - ram.0) * DISK_TO_INDEX);
        found.warn(
            format!("{detail}, and the index of a full disk may take {index} more"),
            format!("set cache.disk to less than \"{most}\""),
        );
    }
    found.or_ok(detail)
}

fn folder(dir: &Path, disk: Size) -> Vec<Finding> {
    let mut found = Findings::on(Subject::CacheFolder);
    if disk.0 == 0 {
        return found.or_ok("none is needed");
    }
    // The daemon makes whatever folders are missing below the one that exists.
    let there = dir.ancestors().find(|path| path.exists()).unwrap_or(dir);
    let shown = there.display();
    let elsewhere = "set cache.dir to a folder on a writable disk, or cache.disk to \"0\"";
    match access(there, AccessFlags::W_OK | AccessFlags::X_OK) {
        _ if !there.is_dir() => found.fault(format!("{shown} is not a folder"), elsewhere),
        Ok(()) => {}
        Err(Errno::EACCES) => found.warn(
            format!("this user cannot write to {shown}"),
            format!(
                "give {} to the user that millpond runs as, and check as that user",
                dir.display()
            ),
        ),
        Err(cause) => found.fault(format!("cannot write to {shown}: {}", cause.desc()), elsewhere),
    }
    if !found.findings.is_empty() {
        return found.findings;
    }
    let Ok(volume) = statfs(there) else { return Vec::new() };
    if volume.filesystem_type() == TMPFS_MAGIC {
        found.warn(format!("{shown} is in RAM, on tmpfs"), elsewhere);
    }
    let free = Size((volume.blocks_available() as u128 * volume.block_size() as u128) as u64);
    if free < disk {
        let room = Size(free.0 + occupied(dir, 2));
        if room < disk {
            found.warn(
                format!("cache.disk is {disk}, but {shown} has room for {room}"),
                format!("set cache.disk to at most \"{}MiB\", or make room", room.0 >> 20),
            );
        }
    }
    found.or_ok(format!("{} is writable, with {free} free", dir.display()))
}

/// Returns the space that the files in `folder` take, down to `depth` levels. The cache has two.
fn occupied(folder: &Path, depth: u32) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() && depth > 1 => occupied(&entry.path(), depth - 1),
        Ok(metadata) => metadata.blocks() * 512,
        Err(_) => 0,
    };
    fs::read_dir(folder).into_iter().flatten().flatten().map(size).sum()
}
