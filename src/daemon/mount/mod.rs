//! The life of a FUSE mount.
//!
//! [`serve`] is the daemon: it checks, takes the lock, mounts, and returns after the last commit.
//! [`sync`] and [`unmount`] run in other processes, and talk to both the kernel and that daemon.

mod checks;
mod commit;
mod leave;
mod serve;
mod service;
mod shutdown;

pub use commit::sync;
pub use leave::unmount;
pub use serve::{Settings, serve};
