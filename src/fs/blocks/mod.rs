//! Where file data is stored, and how many extents refer to it.
//!
//! Each stored byte has a *block number* that it keeps for life. Extents name these numbers, and the
//! block table maps them to addresses in the store. So moving data changes only the block table, and
//! two files can share bytes. This folder knows nothing of files.
//!
//! Compressed bytes lie in *frames*. Several blocks can be in one frame, once a part of it has been
//! overwritten or shared. A frame always moves with all of them.
//!
//! | type | job |
//! |---|---|
//! | [`BlockTable`], [`BlockTableMut`] | addresses and reference counts |
//! | [`manifests`] | the way back, from a segment to the block numbers in it |
//! | [`NewStripe`] | numbering the bytes of a newly written stripe |
//! | [`Occupancy`] | how much of each address is live |
//! | [`Parcel`] | what is to be written in place of one address |
//! | [`MoveBatch`] | writing live blocks to a new address |

pub mod manifests;
mod move_batch;
mod new_stripe;
mod occupancy;
mod parcel;
mod table;

pub use move_batch::MoveBatch;
pub use new_stripe::NewStripe;
pub use occupancy::Occupancy;
pub use parcel::Parcel;
pub use table::{BlockTable, BlockTableMut, Holder};
