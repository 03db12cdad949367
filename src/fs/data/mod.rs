//! The contents of regular files.
//!
//! Each byte of a file is in the write buffer, or in an extent, or in neither, which makes it part
//! of a hole. It is never in both: a write first punches a hole and then buffers its bytes, and a
//! flush takes bytes out of the buffer as it makes their extents.
//!
//! | type | job |
//! |---|---|
//! | [`WriteBuffer`] | bytes that have been written but are not in a stripe yet |
//! | [`Extents`] | which block numbers hold a file's other bytes |
//! | [`ContentsMut`] | writing, punching and sharing, which keep the two apart |
//! | [`RecentWrites`](writes::RecentWrites) | noticing which writers will go on |
//! | [`FlushRequest`] | when a stripe is due, and which bytes go into it |
//! | [`StripePlan`] | those bytes, while they are compressed |
//! | [`Flush`] | moving bytes from the buffer into a stripe |
//! | [`FileMap`] | where the bytes of one read are, and fetching them |
//! | [`ReadAhead`] | fetching blocks before sequential readers ask for them |

mod buffer;
mod contents;
mod extents;
mod file_map;
mod flush;
mod plan;
mod read_ahead;
mod sequential;
mod sweep;
mod writes;

pub use buffer::WriteBuffer;
pub use contents::ContentsMut;
pub use extents::{Extents, Piece};
pub use file_map::{FileMap, first_data};
pub use flush::Flush;
pub use plan::StripePlan;
pub use read_ahead::{Located, ReadAhead};
pub use sweep::FlushRequest;
