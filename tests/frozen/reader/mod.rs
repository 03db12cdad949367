//! A second reader of pools and streams, written from docs/format.md and docs/streams.md. It shares
//! no code with peelfs, so it keeps those pages true. It panics at whatever it does not expect.

mod audit;
mod columns;
mod encryption;
mod files;
mod frames;
mod inode;
mod notes;
mod record;
mod snapshots;
mod stream;
mod tree;
mod wire;

pub use audit::audit;
pub use columns::Store;
pub use files::Files;
pub use frames::{Frame, decompress};
pub use record::{ALL_FEATURES, COMPRESSION, KEY_SLOTS, LAYOUTS, Record};
pub use snapshots::{Reason, Snapshot, snapshots, versions};
pub use stream::Replica;
pub use tree::Tree;
pub use wire::{Wire, checksum};
