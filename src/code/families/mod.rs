//! The built-in codes. `catalog` lists the families and chooses among them, `spec` reads their
//! parameters, and most other files build the tables of one kind.

mod array;
mod assemble;
mod catalog;
mod factorization;
mod flat;
mod glued;
mod lt;
mod shift;
mod spec;

pub use catalog::{FAMILIES, Family, MAX_WIDTH};
