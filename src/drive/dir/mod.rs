//! A real directory as a drive. Every system call on a drive's files is made here.

mod beneath;
mod descriptors;
mod files;
mod filesystem;
mod handles;
mod label_files;
pub mod trial;
mod volume;
mod writers;

pub use descriptors::check_descriptors;
pub use volume::{directory, read_label};
