//! What several boxes know of each other, and which of them keeps which title.
//!
//! etcd holds a list of [`Entry`]s, and each box has the whole list in its [`Directory`]. From that
//! every box works out the same [homes](Directory::homes) for each title, and its [`Replicator`]
//! acts on its own share, so there is no leader. There is no I/O here and no clock.

mod directory;
mod entry;
mod placement;
mod replica;
mod replicator;
mod secret;
mod tombstones;

pub use directory::{Directory, Sibling};
pub use entry::{Entry, Member, Name, Tombstone};
pub use replica::Replica;
pub use replicator::{Pull, Replicator, Watermark};
pub use secret::{Secret, SecretError};
pub use tombstones::Tombstones;
