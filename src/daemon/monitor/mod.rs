//! Noticing what happens to a pool's drives, and telling the user.
//!
//! [`Watch`] learns from the kernel that a drive may have come or gone, and has the store probe it.
//! [`Reporter`] turns changes in the store's health into events for the log and the hook.
//! [`status`] is the same health on request, with the warnings of [`hazards`].

pub mod drives;
mod events;
pub mod hazards;
mod hook;
mod reporter;
pub mod scrubs;
pub mod status;
mod watch;

pub use reporter::Reporter;
pub use watch::Watch;
