//! A drive in memory that does everything a real one is allowed to, and every fault it may have.
//!
//! What was not synced may be lost, torn at any sector, or applied out of order. A name that was not
//! synced may vanish, and a removed file may come back. Its filesystem may need space to overwrite,
//! report its free space late, and run out of inodes. Its faults may take their time.

mod arm;
mod disk;
mod fault;
mod file;
mod handle;
mod platter;
mod truth;

pub use disk::Disk;
pub use fault::{Fault, Power, Quirks};
pub use file::BadSector;
pub use platter::Image;
