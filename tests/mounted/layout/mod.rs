//! Where data lies and how much fits, also while the drives or the code change.

mod codes;
mod compression;
mod order;
mod placement;
mod rebuild;
mod reshape;
mod shortages;
mod space;
