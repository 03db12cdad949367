//! An open pool, and the requests that it can be given. Nothing here knows of sockets or of the lock.
//!
//! [`Pool`] owns the filesystem and the background threads. [`execute`] does one [`Request`] to it.

mod caches;
mod config_file;
mod execute;
mod jobs;
mod names;
mod open;
mod placement;
mod request;
mod reshape;
mod running;
mod snapshot_request;
mod snapshots;
mod unopened;

pub use execute::{execute, output_refused};
pub use open::{open_store, salvage};
pub use placement::answer::{FileReport, Forecast, Stripe};
pub use request::{Answer, HEARTBEAT, JobRequest, KeyRequest, OnProgress, Report, Request, Update};
pub use running::{Pool, is_open_here};
pub use snapshot_request::{Listed, PathChange, SnapshotAnswer, SnapshotRequest};
pub use unopened::status_from_drives;
