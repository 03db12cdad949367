//! The operations that users ask for, with the rules of POSIX.
//!
//! An operation that changes something states its demand for space, runs one transaction over the
//! tables, and then does what has to follow outside the lock, such as reaping a deleted file.
//!
//! | type | operations |
//! |---|---|
//! | [`Namespace`] | lookup, listing, create, link, remove, rename |
//! | [`Attributes`] | attributes, truncation and xattrs |
//! | [`FileReader`] | read, and seeking data and holes |
//! | [`FileWriter`] | write, allocate, copy a range |

mod attributes;
mod links;
mod namespace;
mod reader;
mod rename;
mod writer;

pub use attributes::{Attributes, SetAttr};
pub use links::Name;
pub use namespace::Namespace;
pub use reader::FileReader;
pub use rename::Rename;
pub use writer::{Allocate, FileOffset, FileWriter};
