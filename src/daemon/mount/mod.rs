//! The life of a FUSE mount.
//!
//! [`serve`] is the daemon: it checks, takes the lock, mounts, and returns after the last commit.
//! [`sync`], [`remount`] and [`unmount`] run in other processes, and talk to both the kernel and that daemon.

mod checks;
mod commit;
pub mod inquiry;
mod leave;
mod leftovers;
mod remount;
mod serve;
mod service;
mod shutdown;

pub use commit::{sync, sync_mount};
pub use leave::unmount;
pub use remount::remount;
pub use serve::{Settings, serve};
