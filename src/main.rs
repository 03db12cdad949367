//! The `peelfs` program.

mod drive;
mod fs;
mod fuse;
mod store;
mod tree;
mod upkeep;
mod wire;

fn main() {}
