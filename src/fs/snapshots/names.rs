//! Naming and identifying new snapshots.

use rustix::rand::{GetRandomFlags, getrandom};

use crate::fs::error::{Error, Result};
use crate::fs::format::{Kind, NAME_MAX, Snapshot, SnapshotId, Time};
use crate::fs::history::{Catalog, NewSnapshot};
use crate::printable::word;

/// It has no colons, which Windows could not show. Samba's `shadow:format` has to match it.
const TIME_FORMAT: &str = "%Y-%m-%dT%H-%M-%SZ";

/// What a new snapshot is to be called.
#[derive(Clone, Copy)]
pub enum Naming<'a> {
    Exactly(&'a str),
    /// This prefix and the time in UTC, with a number added if that is taken.
    ByTime(&'a str),
    Unnamed,
}

/// Fails if the name cannot be had.
pub fn new_snapshot(
    catalog: Catalog,
    naming: Naming,
    kind: Kind,
    created: Time,
) -> Result<NewSnapshot> {
    let name = match naming {
        Naming::Exactly(name) => require_unused(catalog, name).map(|()| name.to_owned())?,
        Naming::ByTime(prefix) => name_by_time(catalog, prefix, created)?,
        Naming::Unnamed => String::new(),
    };

    let mut id = SnapshotId::default();
    getrandom(&mut id, GetRandomFlags::empty()).expect("the kernel gives no random numbers");
    Ok(NewSnapshot { name, id, kind, created })
}

pub fn require_unused(catalog: Catalog, name: &str) -> Result<()> {
    if !Snapshot::is_valid_name(name) {
        return Err(Error::Refused(format!(
            "a snapshot cannot be named {}: a name has 1 to {NAME_MAX} bytes, holds no slash or \
             control character, does not begin with a dash, and is neither . nor ..",
            word(name)
        )));
    }
    match catalog.named(name.as_bytes())? {
        None => Ok(()),
        Some(_) => Err(Error::Refused(format!("there is a snapshot named {} already", word(name)))),
    }
}

/// The snapshot with a name that the user has typed.
pub fn find(catalog: Catalog, name: &str) -> Result<Snapshot> {
    catalog.named(name.as_bytes())?.ok_or_else(|| {
        Error::Refused(format!(
            "there is no snapshot named {}; see `peelfs snapshot list`",
            word(name)
        ))
    })
}

fn name_by_time(catalog: Catalog, prefix: &str, time: Time) -> Result<String> {
    let stem = format!("{prefix}{}", time.utc().strftime(TIME_FORMAT));
    let (mut name, mut copies) = (stem.clone(), 1);
    while catalog.named(name.as_bytes())?.is_some() {
        copies += 1;
        name = format!("{stem}.{copies}");
    }
    Ok(name)
}
