//! Erasure codes that only XOR.
//!
//! Data is cut into equal *fragments*. A [`Code`] is a table: each *column* goes to one drive and
//! holds *cells*, and each cell is the XOR of some fragments. A cell of one fragment is *plain*.
//! Decoding *peels*: again and again it takes a surviving cell with one unknown fragment. That is
//! worked out once per set of missing cells, and kept as a [`Plan`] that runs on any bytes.
//!
//! Columns, rows and fragments count from 0 here, and from 1 in text and JSON. To compare, prove
//! or draw codes, see the [`workbench`].
//!
//! ```
//! use peelfs::code::{Cell, Code, Target};
//!
//! let code = Code::from_spec("parity:n=3", None)?;
//! let (first, second) = (b"peel", b"able");
//! let mut parity = [0; 4];
//! code.encoder(None).run(&[first, second], &mut [&mut parity]);
//!
//! // Lose the first column, and get its fragment back from the other two.
//! let cell = |column| Cell { column, row: 0 };
//! let plan = code.plan(&[cell(0)], &[Target::Fragment(0)])?;
//! assert_eq!(plan.reads(), [cell(1), cell(2)]);
//! let mut rebuilt = [0; 4];
//! plan.run(&[second, &parity], &mut [&mut rebuilt]);
//! assert_eq!(&rebuilt, first);
//! # Ok::<(), peelfs::code::Error>(())
//! ```

mod cache;
mod cell;
mod columns;
mod decode;
mod error;
mod families;
mod file;
mod kernel;
mod plan;
mod schedule;
mod table;
#[cfg(test)]
mod tests;
mod verify;
pub mod workbench;

pub use cell::{Cell, Target};
pub use error::Error;
pub use plan::Plan;
pub use table::Code;
