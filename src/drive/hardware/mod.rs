//! What lies under a directory: which disks or servers, and whose free space.
//!
//! The answers come from the kernel's mount table and from sysfs. Neither touches a drive, so asking
//! cannot wake a sleeping disk or hang on a dead one.

mod backing;
mod block;
mod machine;
#[cfg(test)]
mod tests;

pub use backing::{Backing, Device, Weakness};
pub use machine::Machine;
pub(super) use machine::free_space_id;
