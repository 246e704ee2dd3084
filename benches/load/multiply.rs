//! Makes a large cache folder from one with a single short title.

use std::fs::{self, File};
use std::path::Path;

use millpond::cache::disk::{Address, Folder, StoredTitle, Summary, table};
use millpond::cache::{Kind, SplicePointId};
use millpond::wire::Micros;

use crate::Result;

/// As in `docs/formats.md`.
const MEDIA_FILE_SPAN: u64 = 1 << 30;

/// Adds titles of two hours, each made of the folder's own title over and over, until they have
/// `bytes` in all. Their media files are sparse, so they load as usual but cannot be played.
pub fn multiply(path: &Path, bytes: u64) -> Result<()> {
    let folder = Folder::open(path)?;
    let first = folder.list()?.pop().and_then(|generation| folder.load(generation, drop));
    let mut file = first.ok_or("the folder has no title")?.title;
    let own_folder = |generation: u64| path.join(format!("title-{generation:016x}"));
    let short =
        table::replay(file.generation, &fs::read(own_folder(file.generation).join("table"))?);
    let length = file.identity.duration.ok_or("the title has no duration")?;
    let (entries, size) = repeat(&short.entries, length, Micros::secs(7_200));
    file.identity.duration = Some(Micros::secs(7_200));

    for generation in 1..=bytes.div_ceil(size) {
        file.generation = generation;
        file.identity.key = file.identity.key.variant("next");
        let own = own_folder(generation);
        fs::create_dir(&own)?;
        for number in 0..size.div_ceil(MEDIA_FILE_SPAN) {
            let media = File::create(own.join(format!("media-{number:016x}")))?;
            media.set_len(MEDIA_FILE_SPAN + (2 << 20))?;
        }
        let table: Vec<u8> =
            entries.iter().flat_map(|entry| table::encode_added(generation, entry)).collect();
        fs::write(own.join("table"), &table)?;
        let summary = Summary::of(&file, &entries).stored_with(table.len() as u64);
        let title = StoredTitle { file: file.clone(), summary: Some(summary) };
        fs::write(own.join("title"), title.encode())?;
    }
    Ok(())
}

/// Returns the segments of a title that repeats a short one for this long, and their size.
fn repeat(short: &[table::Entry], length: Micros, wanted: Micros) -> (Vec<table::Entry>, u64) {
    let mut entries = Vec::new();
    let mut address = 0;
    let mut ends = [SplicePointId::START; 256];
    for round in 0..wanted.0 / length.0 {
        for entry in short.iter().filter(|entry| !matches!(entry.meta.kind, Kind::End(_))) {
            let mut entry = entry.clone();
            let meta = &mut entry.meta;
            meta.from.position += length * round;
            meta.to.position += length * round;
            meta.to.id = SplicePointId::fresh();
            meta.from.id = std::mem::replace(&mut ends[usize::from(meta.track)], meta.to.id);
            entry.serial = entries.len() as u64;
            entry.place.address = Address::Packed(address);
            address += entry.place.stored_len().next_multiple_of(4_096) as u64;
            entries.push(entry);
        }
    }
    (entries, address)
}
