//! [`Fs`], the filesystem as the rest of the program sees it. Its methods only delegate.
//!
//! | file | methods |
//! |---|---|
//! | `filesystem` | opening and closing, commits, space, and what upkeep needs |
//! | `metadata` | names, attributes and xattrs |
//! | `contents` | reads and writes, and what the kernel holds and has open |

mod contents;
mod filesystem;
mod metadata;
mod placement;

pub use filesystem::Fs;
