//! Reading blocks: from memory if they are there, else from whichever columns can be had.
//!
//! [`StripeReader`] turns an address into [`DecodeRequest`]s. Each of those chooses the cells to
//! read, and has a [`ColumnReader`] fetch and verify their pages. A page that turns out bad is left
//! out, and the request chooses again.

mod cache;
mod column_source;
mod columns;
mod decode;
mod fetch;
mod pages;
mod reader;

pub use columns::{ColumnPages, ColumnReader};
pub use decode::DecodeRequest;
pub use pages::{OnDamage, PageStatus};
pub use reader::{Reading, StripeReader};
