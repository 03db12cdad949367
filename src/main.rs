//! The `peelfs` program.

mod account;
mod cli;
mod clock;
mod config;
#[cfg(test)]
mod counted;
mod daemon;
mod drive;
mod failure;
mod fs;
mod fuse;
mod halt;
mod mount_table;
#[cfg(test)]
mod planted;
mod printable;
#[cfg(test)]
mod sim;
mod store;
mod sync;
mod tree;
mod upkeep;
mod wire;

fn main() -> std::process::ExitCode {
    share_one_heap();
    cli::main()
}

/// glibc gives each thread a heap that stays at its own peak, and the threads take turns at filling
/// the same caches. With a million files, that doubles the daemon's memory.
fn share_one_heap() {
    // SAFETY: it only sets a parameter, and no other thread runs yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
