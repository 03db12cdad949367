//! The kernel's requests as calls on [`Fs`](crate::fs::Fs). The only user of fuser.
//!
//! [`mount`] makes a session, whose threads pass each request to `requests`. The other files are
//! what those requests share.

mod convert;
mod inodes;
mod inquiry;
mod options;
mod relay;
mod requests;
mod session;
mod workers;
mod writeback;

pub use inquiry::{Question, Respondent};
pub use options::{Options, Strictness};
pub use session::mount;
pub use writeback::Writeback;
