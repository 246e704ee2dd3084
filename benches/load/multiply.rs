//! Makes a large cache folder from one with a single title.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use millpond::cache::disk::{Folder, Job, SEGMENT_HEADER_LEN};

use crate::Result;

/// Copies the folder's title until there are `count`. The copies' segment files are sparse, so they
/// load as usual but cannot be played.
pub fn multiply(path: &Path, count: u64) -> Result<()> {
    let folder = Folder::open(path)?;
    let first = folder.list()?.pop().and_then(|generation| folder.load(generation, drop));
    let mut found = first.ok_or("the folder has no title")?;
    for generation in 1..count {
        found.title.generation = generation;
        found.title.identity.key = found.title.identity.key.variant("next");
        folder.perform(Job::WriteTitle(found.title.clone())).1?;
        let own = path.join(format!("title-{generation:016x}"));
        for header in &mut found.segments {
            header.name.generation = generation;
            let mut file = File::create(own.join(format!("{:016x}.seg", header.name.serial)))?;
            file.write_all(&header.encode())?;
            file.set_len((SEGMENT_HEADER_LEN + header.len) as u64)?;
        }
    }
    Ok(())
}
