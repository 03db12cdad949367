//! Getting the key of an encrypted pool from the user, a file, a command or systemd.
//!
//! Every key is read by [`input`], which first keeps this process out of core dumps.

mod input;
mod prompt;
mod sources;

pub use input::{from_file, from_reader};
pub use prompt::ask_for_new;
pub use sources::{
    CREDENTIALS, for_new_pool, obtain, unlock_for_files, unlock_for_upkeep, unlock_without_key,
};
