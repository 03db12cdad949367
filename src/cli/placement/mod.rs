//! The commands that show where data is: `where` and `what-if`.

mod drawing;
pub mod locate;
pub mod what_if;
