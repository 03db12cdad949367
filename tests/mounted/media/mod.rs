//! The layout `whole`, cache drives, and the commands that show where data is.

mod caches;
mod support;
mod whole;
