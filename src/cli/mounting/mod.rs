//! The commands that mount and unmount a pool.

pub mod fstab;
pub mod mount;
pub mod point;
pub mod unmount;
mod withheld;
