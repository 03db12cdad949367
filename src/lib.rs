//! The erasure codes of peelfs, usable without the filesystem. Start at [`code`].

pub mod code;
#[doc(hidden)]
pub mod text;
