//! The erasure codes of peelfs, usable without the filesystem.

pub mod code;
