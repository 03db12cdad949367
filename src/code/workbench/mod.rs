//! Tools to compare, prove, trace and draw codes. `peelfs code` prints what they return.
//!
//! ```
//! use peelfs::code::{Code, workbench};
//!
//! // Two data columns and two copies of their parity cannot survive any two losses.
//! let columns = [vec![0], vec![1], vec![0, 1], vec![0, 1]].map(|cell| vec![cell]);
//! let code = Code::new("hopeful", 2, columns.to_vec())?;
//! assert_eq!(workbench::verify(&code)?.counterexample, Some(vec![0, 1]));
//! assert!(workbench::broken_bounds(&code).contains(&workbench::Bound::FlatMds));
//! # Ok::<(), peelfs::code::Error>(())
//! ```

mod bounds;
mod draw;
mod figures;
mod graph;
mod trace;

pub use super::families::{FAMILIES, Family};
pub use super::verify::{Verdict, verify};
pub use bounds::{Bound, broken_bounds};
pub use figures::{Figures, choices, figures};
pub use graph::Graph;
pub use trace::{Step, Trace, trace};
