//! The commands that write a pool's first config.

mod code_args;
pub mod import;
pub mod init;

pub use code_args::CodeArgs;
