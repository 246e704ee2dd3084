//! The bytes of the file that says which of a cluster's purges have been carried out here.
//! `docs/formats.md` has the layout.

use super::format::{FormatError, Reader, Writer};
use crate::cache::{Purges, Scope, TitleKey};

const MAGIC: &[u8; 8] = b"MILLPPRG";
const VERSION: u16 = 1;
/// This stands for [`Scope::All`], since no title has this hash.
const ALL: [u8; 32] = [0; 32];

pub fn encode(purges: &Purges) -> Vec<u8> {
    let mut out = Writer::new(MAGIC, VERSION);
    out.put(purges.epoch.to_le_bytes());
    out.put(purges.applied.to_le_bytes());
    out.put((purges.unpublished.len() as u32).to_le_bytes());
    for scope in &purges.unpublished {
        out.put(if let Scope::Title(key) = scope { key.0 } else { ALL });
    }
    out.finish()
}

pub fn decode(bytes: &[u8]) -> Result<Purges, FormatError> {
    let mut file = Reader::new(MAGIC, VERSION, bytes)?;
    let mut purges = Purges { epoch: file.u64()?, applied: file.u64()?, ..Purges::default() };
    for _ in 0..file.u32()? {
        let key = file.take()?;
        purges.unpublished.insert(if key == ALL {
            Scope::All
        } else {
            Scope::Title(TitleKey(key))
        });
    }
    Ok(purges)
}
