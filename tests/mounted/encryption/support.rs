//! What these tests share.

use crate::harness::{Directory, Pool, Sandbox};

pub const WORDS: &str = "correct horse battery";

/// An encrypted pool of three drives. The file `key` has its passphrase, and `recovery` its recovery
/// key, which is much quicker to try.
pub fn encrypted(sandbox: &Sandbox) -> Pool<'_> {
    let pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh(&format!(
        "echo {WORDS} >key
         peelfs init --encrypt --key-file key d0 d1 d2 | grep -E '^ +[0-9a-f-]{{71}}$' >recovery"
    ))
    .ok();
    pool.configure(&format!("log = {:?}", pool.log_file()));
    pool
}

/// The same, with the file `hello` in it.
pub fn with_a_file(sandbox: &Sandbox) -> Pool<'_> {
    let pool = encrypted(sandbox);
    pool.sh("peelfs mount --key-file recovery mnt; seq 50000 >mnt/hello; peelfs unmount mnt").ok();
    pool
}

/// Mounts with a command, and requires the file of [`with_a_file`].
#[track_caller]
pub fn mounts_with(pool: &Pool, command: &str) {
    pool.sh(&format!("{command}\n seq 50000 | cmp - mnt/hello; peelfs unmount mnt")).ok();
}
