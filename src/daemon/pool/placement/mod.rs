//! The requests that ask where files are, and what would be lost without some drives. They change nothing.

pub mod answer;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use libc::S_IFREG;

use self::answer::{Column, FileReport, Forecast, Stripe};
use super::names;
use super::running::Pool;
use crate::failure::{Failure, Result};
use crate::fs::{self, Attr, Fs, HIDDEN_NAME, Ino, ROOT, Whereabouts};
use crate::printable::{show, text};
use crate::store::{MemberSlot, Outlook, Spot};

/// `path` begins at the pool's root.
pub fn locate(pool: &Pool, path: &OsStr) -> Result<FileReport> {
    let (fs, path) = (pool.fs(), Path::new("/").join(path));
    pool.notice_drives();
    let file = find(fs, &path)?;
    if file.kind() != S_IFREG {
        return Err(Failure::usage(format!("{} is not a regular file", show(&path)))
            .and("Only those have data of their own. Name one of them."));
    }

    give_places(pool)?;
    let outlook = pool.store().outlook(&[])?;
    let Whereabouts { stored, runs, drives, all_drives, codes, weakest } =
        fs.whereabouts(file.ino, &outlook)?;

    let of_pool = pool.store().policy().tolerate().saturating_sub(outlook.absent());
    let of_data = weakest.as_ref().map_or(Some(of_pool), |spot| spot.margin);
    let paths =
        |slots: &BTreeSet<MemberSlot>| slots.iter().map(|&it| text(outlook.path_of(it))).collect();
    Ok(FileReport {
        path: text(&path),
        size: file.size,
        stored,
        code: codes.into_iter().max_by_key(|&(_, bytes)| bytes).map(|(name, _)| name),
        drives: paths(&drives),
        parity_drives: paths(&(&all_drives - &drives)),
        runs,
        readable: of_data.is_some(),
        margin: of_data.unwrap_or(0).min(outlook.tree_margin().unwrap_or(usize::MAX)),
        stripe: weakest.map(|spot| describe(&spot, &outlook)),
    })
}

/// Bytes that are still in the write buffer have no place yet. This only does now what the next seconds
/// would, and nothing in a pool that has not been changed.
fn give_places(pool: &Pool) -> Result<()> {
    Ok(if pool.store().can_commit() { pool.fs().checkpoint() } else { Ok(()) }?)
}

fn find(fs: &Fs, path: &Path) -> Result<Attr> {
    let mut parts = path.components().filter(|part| *part != Component::RootDir);
    let found = parts.try_fold(fs.getattr(ROOT)?, |dir, part| {
        match fs.lookup(dir.ino, part.as_os_str().as_bytes()) {
            Err(fs::Error::NotFound) if dir.ino == ROOT && part.as_os_str() == HIDDEN_NAME => {
                fs.getattr(Ino::HIDDEN)
            }
            found => found,
        }
    });
    found.map_err(|error| match error {
        fs::Error::NotFound
        | fs::Error::NotDirectory
        | fs::Error::NameTooLong
        | fs::Error::Invalid => Failure::usage(format!("the pool has no {}", show(path)))
            .and("Give a path in the mounted pool, or one from the pool's root."),
        error => error.into(),
    })
}

fn describe(spot: &Spot, outlook: &Outlook) -> Stripe {
    let column = |(column, &slot): (usize, &MemberSlot)| Column {
        drive: text(outlook.path_of(slot)),
        missing: spot.missing.iter().any(|cell| cell.column == column),
        cells: (0..spot.code.height(column))
            .map(|row| spot.code.cell(peelfs::code::Cell { column, row }).to_vec())
            .collect(),
    };
    Stripe {
        code: spot.code.name().to_owned(),
        tolerate: spot.code.tolerate(),
        fragments: spot.fragments.clone(),
        columns: spot.slots.iter().enumerate().map(column).collect(),
    }
}

/// `drives` has paths or ids.
pub fn forecast(pool: &Pool, drives: &[PathBuf]) -> Result<Forecast> {
    pool.notice_drives();
    let known = pool.drives();
    let drives =
        drives.iter().map(|name| names::resolve(name, &known)).collect::<Result<Vec<_>>>()?;
    give_places(pool)?;
    let outlook = pool.store().outlook(&drives).map_err(Failure::usage)?;

    let (paths, is_exact) = pool.fs().forecast(&outlook);
    let lost: BTreeSet<_> = paths.lost.iter().chain(&paths.out_of_reach).collect();
    let failing = outlook.failing();
    Ok(Forecast {
        lost: lost.into_iter().map(text).collect(),
        is_exact: is_exact && paths.untried_snapshots == 0,
        absent: outlook.absent().saturating_sub(failing.len()),
        failing: failing.into_iter().map(|slot| text(outlook.path_of(slot))).collect(),
        tolerate: pool.store().policy().tolerate(),
    })
}
