//! Reading a key into memory that is wiped afterwards.

use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};
use zeroize::Zeroizing;

use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::Passphrase;

/// No key is anywhere near this long; a wrong path may well be.
const LONGEST: usize = 64 << 10;

/// Keeps this process's memory out of core dumps, and from other processes of the same user.
pub(super) fn forbid_core_dumps() {
    // The kernel may make a process dumpable again when a thread changes its user, so there are three
    // guards. A limit of 1 is too small for a file, and also stops dumps into a pipe, which 0 does not.
    let _ = std::fs::write("/proc/self/coredump_filter", "0");
    let limit = |bytes| setrlimit(Resource::Core, Rlimit { current: bytes, maximum: bytes });
    let _ = limit(Some(1)).or_else(|_| limit(Some(0)));
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
}

/// The key in a file, which may be a pipe.
pub fn from_file(file: &Path) -> Result<Passphrase> {
    let origin = format!("the key file {}", show(file));
    from_reader(File::open(file).map_err(|cause| unreadable(&origin, cause))?, &origin)
}

/// Reads to the end. `from` should have no buffer of its own, and `origin` names it in messages.
pub fn from_reader(from: impl Read, origin: &str) -> Result<Passphrase> {
    read(from, origin, |_| false)
}

/// Reads one line from a terminal. It may also end with `other_end`, which is then kept.
pub(super) fn from_terminal(terminal: &File, other_end: u8) -> Result<Passphrase> {
    read(terminal, "the passphrase", |bytes| {
        bytes.ends_with(b"\n") || bytes.ends_with(&[other_end])
    })
}

fn read(mut from: impl Read, origin: &str, is_whole: impl Fn(&[u8]) -> bool) -> Result<Passphrase> {
    forbid_core_dumps();
    let (mut bytes, mut len) = (Zeroizing::new(vec![0; LONGEST + 1]), 0);
    while len <= LONGEST && !is_whole(&bytes[..len]) {
        match from.read(&mut bytes[len..]) {
            Ok(0) => break,
            Ok(more) => len += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(unreadable(origin, error)),
        }
    }

    let key = Passphrase::new(&bytes[..len]);
    if len > LONGEST || key.as_ref().is_some_and(|key| key.bytes().len() > LONGEST) {
        return Err(Failure::usage(format!("{origin} is over 64 KiB long, so it is no key")));
    }
    key.ok_or_else(|| Failure::usage(format!("{origin} is empty")))
}

fn unreadable(origin: &str, cause: impl Display) -> Failure {
    Failure::usage(format!("cannot read {origin}: {cause}"))
}
