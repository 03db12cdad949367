//! Where file data is stored, and how many extents refer to it.
//!
//! Each stored byte has a *block number* that it keeps for life. Extents name these numbers, and the
//! block table maps them to addresses in the store. So moving data changes only the block table, and
//! two files can share bytes. This folder knows nothing of files.
//!
//! | type | job |
//! |---|---|
//! | [`BlockTable`], [`BlockTableMut`] | addresses and reference counts |
//! | [`manifests`] | the way back, from a segment to the block numbers in it |
//! | [`NewStripe`] | numbering the bytes of a newly written stripe |
//! | [`MoveBatch`] | writing live blocks to a new address |

pub mod manifests;
mod move_batch;
mod new_stripe;
mod table;

pub use move_batch::MoveBatch;
pub use new_stripe::NewStripe;
pub use table::{BlockTable, BlockTableMut, Holder};
