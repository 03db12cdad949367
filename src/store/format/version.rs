//! The version of the format, and the feature bits within it. CONTRIBUTING.md says how to add one.

pub const FORMAT: u32 = 1;
/// The bits that this build understands. It leaves alone any pool whose record has another.
pub const FEATURES: u64 = 0;
