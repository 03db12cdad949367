//! A second reader of pools, written from docs/format.md. It shares no code with peelfs, so it
//! keeps that page true. It panics at whatever it does not expect.

mod columns;
mod files;
mod record;
mod wire;

pub use columns::Store;
pub use files::Tree;
