//! Putting scattered files in order: all of them on request, and newly written ones when idle.

use super::obstacle::Obstacle;
use crate::fs::{Error, Fs, Result, Search, Stretch};
use crate::store::{self, Store};
use crate::upkeep::board::{JobBoard, Origin};
use crate::upkeep::heal::heal_if_due;
use crate::upkeep::run::Run;

/// Sorts every file that is worth it.
pub fn all_files(run: &mut Run) -> Result<Option<Obstacle>> {
    sort(run, Search::of_all_files(run.store()), || true)
}

/// Sorts one of the files that have been written since the mount, if one is finished and needs it.
/// Returns whether it looked at one. Otherwise it has touched no drive.
pub fn next_finished_file(fs: &Fs, board: &JobBoard) -> bool {
    let grown = fs.grown_files();
    let Some(file) = grown.next_finished().filter(|_| is_whole(fs.store())) else {
        return false;
    };

    let mut is_to_be_repeated = false;
    let sorted = Run::execute((fs, board), "compact", Origin::Background, |run| {
        let search = Search::of_file(fs.store(), file.ino);
        let obstacle = sort(run, search, || grown.is_still_finished(&file))?;
        is_to_be_repeated = obstacle == Some(Obstacle::NotWhole);
        Ok(())
    });

    match sorted {
        Err(Error::Stopped) => return true,
        Err(error) => tracing::warn!("cannot put a scattered file in order: {error}"),
        Ok(_) => {}
    }
    if !is_to_be_repeated {
        grown.forget(&file);
    }
    true
}

/// Whether every file can be read with the full margin, and no other job is about to move it.
fn is_whole(store: &Store) -> bool {
    let health = store.health();
    store.is_surveyed()
        && health.margin >= health.tolerate as i32
        && !store.reshaper().is_reshaping()
}

/// Sorts what a search finds, and commits. It is stopped as soon as `goes_on` returns false.
fn sort(run: &mut Run, search: Search, goes_on: impl Fn() -> bool) -> Result<Option<Obstacle>> {
    let before = run.outcome().sorted;
    let obstacle = search_and_move(run, search, &goes_on).or_else(|e| Obstacle::of(e).map(Some))?;
    if run.outcome().sorted > before {
        run.fs().give_back()?;
    }
    Ok(obstacle)
}

fn search_and_move(
    run: &mut Run,
    mut search: Search,
    goes_on: &impl Fn() -> bool,
) -> Result<Option<Obstacle>> {
    let (sorter, mut has_left_some) = (run.fs().sorter(), false);
    while !search.is_done() {
        let stretches = sorter.search(&mut search)?;
        if !(run.note_sort(0) && goes_on()) {
            return Err(Error::Stopped);
        }
        if stretches.is_empty() {
            continue;
        }

        heal_if_due(run)?;
        let mut moved = Err(store::Error::Interrupted.into());
        run.work_on_segment(|run| {
            if is_whole(run.store()) {
                run.expect(stretches.iter().map(Stretch::bytes).sum());
                moved = sorter.sort(&stretches, &mut |bytes| run.note_sort(bytes) && goes_on());
            }
            Ok(())
        })?;
        has_left_some |= !moved?;
    }
    Ok(has_left_some.then_some(Obstacle::FullDrives))
}
