//! Running a pool: opening it, keeping it going, taking commands for it, and mounting it.
//!
//! A process that writes to a pool holds its [`control::Lock`], whether it is a mount or a
//! maintenance command. Other commands send their [`pool::Request`] to that process, and take the
//! lock themselves if there is none. So every command works whether or not the pool is mounted.
//!
//! Each part uses only those below it in this table.
//!
//! | part | job |
//! |---|---|
//! | [`mount`] | the life of a FUSE mount, from the first check to the last commit |
//! | [`control`] | the pool lock and both ends of the control socket |
//! | [`pool`] | an open pool, its background threads, and what each request does to it |
//! | [`schedule`] | the snapshots that the config asks for |
//! | [`monitor`] | noticing changes in the drives, and reporting them as status and events |
//! | [`key`] | getting the key of an encrypted pool |
//! | [`breach`] | stopping at the last commit when an invariant is broken |
//! | [`Purpose`] | why a pool is open, and so what to advise after a panic |
//! | [`log`] | the log, with the duration of each request |
//! | [`host`] | the machine: paths that may hang, owners, threads and the mount table |

pub mod breach;
pub mod control;
pub mod host;
pub mod key;
pub mod log;
pub mod monitor;
pub mod mount;
pub mod pool;
mod purpose;
mod schedule;

pub use purpose::Purpose;
