//! Reading blocks: from memory if they are there, else from whichever columns can be had.
//!
//! [`StripeReader`] turns an address into [`DecodeRequest`]s. Each of those chooses the cells to
//! read, and has a [`ColumnReader`] fetch and verify their pages. A page that turns out bad is left
//! out, and the request chooses again.
//!
//! Reading ahead stops short of decoding. A `Batch` has the drives read the pages that some blocks
//! would take, and the `PageCache` lends those to any reader for as long as a [`Prefetched`] handle
//! keeps them. So every reader waits, and peels around a slow drive, by itself. Handles are kept by
//! the filesystem's sequential readers, by a [`Sequence`], and by the `Streaks` of small reads.

mod batch;
mod cache;
mod column_source;
mod columns;
mod decode;
mod fetch;
mod pages;
mod reader;
mod sequence;
mod streaks;

pub use batch::Prefetched;
pub use columns::ColumnReader;
pub use decode::DecodeRequest;
pub use pages::{OnDamage, PageStatus};
pub use reader::{Reading, StripeReader};
pub use sequence::Sequence;
