//! What the requests about snapshots do to an open pool.

use std::io::{BufReader, Write};
use std::path::PathBuf;

use super::running::Pool;
use super::snapshot_request::{Listed, PathChange, SnapshotAnswer, SnapshotRequest};
use crate::failure::{Failure, Result};
use crate::fs::{self, Kind, Snapshot, Time};
use crate::printable::{show, word};

const INPUT_BUFFER: usize = 64 << 10;

pub fn execute(
    pool: &Pool,
    request: SnapshotRequest,
    output: &mut dyn Write,
) -> Result<SnapshotAnswer> {
    let snapshots = pool.fs().snapshots();
    let named = |name: Option<String>| name.map(|name| snapshots.named(&name)).transpose();

    Ok(match request {
        SnapshotRequest::Create(name) => {
            pool.await_writeback()?;
            let taken = snapshots.create(name.as_deref(), Kind::Manual, Time::now());
            SnapshotAnswer::Taken(taken.map_err(|error| with_advice(error, MAKE_SPACE))?.name)
        }
        SnapshotRequest::List => list(pool)?,
        SnapshotRequest::Delete(mut names) => {
            names.sort();
            names.dedup();
            let found = names.iter().map(|name| snapshots.named(name));
            let found = found.collect::<fs::Result<Vec<_>>>()?;
            delete(pool, found.len(), || snapshots.delete(&found))?
        }
        SnapshotRequest::DeleteAll => {
            delete(pool, pool.fs().snapshot_counters().count as usize, || snapshots.delete_all())?
        }
        SnapshotRequest::Diff { old, new } => {
            let (old, new) = (snapshots.named(&old)?, named(new)?);
            if new.is_none() {
                pool.await_writeback()?;
            }
            let differences = snapshots.diff(&old, new.as_ref())?;
            SnapshotAnswer::Differences(differences.into_iter().map(PathChange::of).collect())
        }
        SnapshotRequest::Rollback(name) => {
            rewrite(pool, &ROLLBACK, || snapshots.rollback(&snapshots.named(&name)?, Time::now()))?
        }
        SnapshotRequest::Send { name, since } => {
            let sent = snapshots.send(&snapshots.named(&name)?, named(since)?.as_ref(), output);
            sent.map_err(|error| match error.is_unavailable() {
                true => {
                    Failure::from(error).and("`peelfs scrub` names the files that cannot be read.")
                }
                false => error.into(),
            })?;
            SnapshotAnswer::Sent
        }
        SnapshotRequest::Receive => rewrite(pool, &RECEIVE, || {
            snapshots.receive(&mut BufReader::with_capacity(INPUT_BUFFER, std::io::stdin()))
        })?,
    })
}

fn list(pool: &Pool) -> Result<SnapshotAnswer> {
    let all = pool.fs().snapshots().list_with_space()?;
    let failure = all.iter().find_map(|(snapshot, frees)| {
        let Failure { exit, message } = frees.clone().err()?.into();
        let name = word(&snapshot.name);
        Some(Failure::new(exit, format!("cannot tell what deleting {name} would free: {message}")))
    });

    let listed = all.into_iter().map(|(snapshot, frees)| Listed::of(snapshot, frees.ok()));
    Ok(SnapshotAnswer::Listed(listed.collect(), failure))
}

fn delete(
    pool: &Pool,
    count: usize,
    delete: impl FnOnce() -> fs::Result<()>,
) -> Result<SnapshotAnswer> {
    let snapshots = pool.fs().snapshots();
    let freed_before = snapshots.bytes_freed();
    delete()?;
    snapshots.free_deleted().map_err(|error| {
        Failure::from(error).and(
            "The deletion stands, but its space is not free yet. `peelfs heal` goes on with that.",
        )
    })?;
    Ok(SnapshotAnswer::Deleted { count, freed: snapshots.bytes_freed() - freed_before })
}

fn require_unmounted(pool: &Pool, what: &str) -> Result<()> {
    let Some(asked) = pool.mountpoint() else {
        return Ok(());
    };
    let point = pool.mounted_at().map_or_else(|| asked.to_owned(), PathBuf::from);
    Err(Failure::failed(format!(
        "{what} needs the pool unmounted, and it is mounted at {}",
        show(&point)
    ))
    .and(format!("First run: peelfs unmount {}", word(&point))))
}

const MAKE_SPACE: &str = "Delete snapshots or files, or add a drive.";

/// What to tell the user about a command that rewrites the live files.
struct Rewriting {
    name: &'static str,
    if_full: &'static str,
    if_unfinished: &'static str,
}

const ROLLBACK: Rewriting = Rewriting {
    name: "a rollback",
    if_full: "Keep this snapshot. Add a drive, delete other snapshots, or copy its files out with \
              `peelfs extract --snapshot`.",
    if_unfinished: "If `peelfs snapshot list` shows no new snapshot, run it again. If it shows one, \
                    the files read as rolled back, and take no changes until `peelfs heal` or the \
                    next mount has finished that.",
};

const RECEIVE: Rewriting = Rewriting {
    name: "`receive`",
    if_full: MAKE_SPACE,
    if_unfinished: "The files can be read, but take no changes until `peelfs heal` or the next \
                    mount has put them back.",
};

fn with_advice(error: fs::Error, if_full: &str) -> Failure {
    match error {
        fs::Error::NoSpace => Failure::from(error).and(if_full),
        error => error.into(),
    }
}

/// Does a rollback or a `receive`. After a failure, it adds what has become of the files.
fn rewrite(
    pool: &Pool,
    what: &Rewriting,
    work: impl FnOnce() -> fs::Result<Snapshot>,
) -> Result<SnapshotAnswer> {
    require_unmounted(pool, what.name)?;
    let before = pool.fs().snapshot_counters().count;

    work().map(|taken| SnapshotAnswer::Taken(taken.name)).map_err(|error| {
        let (failure, counters) = (with_advice(error, what.if_full), pool.fs().snapshot_counters());
        if counters.restoring.is_some() {
            failure.and(what.if_unfinished)
        } else if counters.count > before {
            failure.and("It may have taken effect all the same. If so, `peelfs snapshot list` shows a new snapshot.")
        } else {
            failure
        }
    })
}
