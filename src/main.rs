//! The `peelfs` program.

mod cli;
mod config;
mod daemon;
mod drive;
mod failure;
mod fs;
mod fuse;
mod printable;
#[cfg(test)]
mod sim;
mod store;
mod tree;
mod upkeep;
mod wire;

fn main() -> std::process::ExitCode {
    cli::main()
}
