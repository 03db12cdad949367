//! The layout `whole`, and cache drives.

mod caches;
mod support;
mod whole;
