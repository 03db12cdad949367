//! Each request of the kernel as one call on the filesystem.
//!
//! fuser wants all requests in one trait, which `dispatch` implements. It only opens a span for each,
//! passes it to the handler of its family, and sends the result through `reply`.
//!
//! The kernel itself checks permissions and keeps file locks. Every change passes through it, so it
//! may cache for as long as it likes.

mod contents;
mod directories;
mod dirsync;
mod dispatch;
mod inquiries;
mod metadata;
mod names;
mod privileges;
mod reply;

pub use dispatch::Dispatcher;
