//! What the daemon asks of the machine that it runs on. Nothing here knows of an open pool.

pub mod attach;
pub mod directories;
mod fuse_mount;
mod layout;
pub mod mounts;
pub mod owner;
pub mod probe;
pub mod threads;

pub use fuse_mount::Mount;
pub use layout::Layout;
