//! Pools that compress: what frames cost, and changing the compression.

mod recoding;
mod space;
mod support;
