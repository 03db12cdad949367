//! `peelfs snapshot`, `peelfs send` and `peelfs receive`.

mod ask;
mod command;
pub mod stream;

pub use command::SnapshotCommand;
