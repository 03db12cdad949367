//! Cache drives: extra copies of the tree and of small files, which reads prefer.
//!
//! A cache drive has files of the same names as the members' column files, with only some of their
//! pages. A page that verifies is right wherever it is found, so a cache drive needs no index, no record
//! and no sync, and can never be stale. A page that it does not give is simply read from the members.
//!
//! The pool's records know nothing of cache drives. [`CacheFiller`](super::repair::CacheFiller) writes
//! to them.

mod drive;
mod drives;
mod pages;

pub use drive::{CacheDrive, CacheHealth, CacheState, Miss};
pub use drives::CacheDrives;
pub use pages::read_verified;
