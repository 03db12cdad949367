//! Moving each file onto one drive, in a pool with the layout `whole`.

use super::obstacle::Obstacle;
use crate::fs::{Effort, Error, Fs, Ino, Regrouping, Result};
use crate::printable::count;
use crate::store::{self, FileLayout, Store};
use crate::upkeep::heal::heal_if_due;
use crate::upkeep::run::Run;

/// Later passes mend what the first has left, as when a small drive filled up in the middle of a file.
const MOST_PASSES: usize = 3;
/// On request, files that are whole already move if each byte frees this much dead space.
const WORTH_ON_REQUEST: f64 = 0.05;

/// What is wanted of a round of regrouping.
pub struct Wish {
    /// See [`Effort`].
    pub worth: Option<f64>,
    pub is_thorough: bool,
    /// Given the pool's spare bytes, how many of them may go to padding.
    pub padding: fn(u64) -> u64,
    /// Whether files that are open for writing are left alone.
    pub spares_open_files: bool,
}

impl Wish {
    /// For a user who has asked.
    pub const ALL: Self = Self {
        worth: Some(WORTH_ON_REQUEST),
        is_thorough: true,
        padding: |spare| spare / 2,
        spares_open_files: false,
    };
}

/// What a round has left undone.
#[derive(Default)]
pub struct Left {
    pub obstacle: Option<Obstacle>,
    /// How many files. See [`Regrouping`].
    too_large: usize,
    waiting: usize,
    pub open_files: Vec<Ino>,
    /// The dead space that it expected to free.
    pub expected_gain: f64,
}

impl Left {
    /// Whether it has given way to a fault, so that more can be done once that is cured.
    pub fn has_given_way(&self) -> bool {
        matches!(self.obstacle, Some(Obstacle::NotWhole | Obstacle::Unreadable))
    }

    /// Why the round has failed, if it has.
    pub fn failure(&self, command: &str) -> Option<String> {
        let why = self.obstacle?.reason(command);
        Some(format!("not all files were moved onto one drive each, since {why}"))
    }

    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let reasons = [
            (self.too_large, "no one drive has the space"),
            (
                self.waiting,
                "the pool lacks the space to pad their stripes; more files would fill those",
            ),
        ];
        let reasons = reasons.into_iter().filter(|&(files, _)| files > 0);
        reasons.map(|(files, why)| {
            format!("left {} on several drives, since {why}", count(files, "file"))
        })
    }
}

/// Whether every drive is there and up to date.
pub fn is_whole(store: &Store) -> bool {
    let repairer = store.repairer();
    store.is_surveyed()
        && store.whole_width().is_some()
        && repairer.shortfalls().is_empty()
        && repairer.due(|due| due.suspect()).is_empty()
}

/// Does nothing in a striped pool.
pub fn regroup(run: &mut Run, wish: &Wish) -> Result<Left> {
    let (store, mut left) = (run.store(), Left::default());
    if store.file_layout() != FileLayout::Whole {
        return Ok(left);
    }
    let _regrouping = run.board().begin_regrouping();
    run.survey();
    run.fs().catch_up();
    run.fs().give_back()?;

    for number in 0..MOST_PASSES {
        let before = run.outcome().moved;
        left = Left { expected_gain: left.expected_gain, ..Left::default() };
        let passed = pass(run, wish, wish.worth.filter(|_| number == 0), &mut left);
        left.obstacle = passed.err().map(Obstacle::of).transpose()?;

        if run.outcome().moved == before {
            break;
        }
        run.fs().give_back()?;
    }
    Ok(left)
}

/// Goes through all files once, as many at a time as one survey takes.
fn pass(run: &mut Run, wish: &Wish, worth: Option<f64>, left: &mut Left) -> Result<()> {
    let (fs, mut next): (&Fs, _) = (run.fs(), Some(Ino(0)));
    while let Some(first) = next {
        let effort = Effort {
            worth,
            is_thorough: wish.is_thorough,
            padding: (wish.padding)(fs.spare_bytes()),
        };
        let is_busy = |ino| wish.spares_open_files && fs.is_open_to_write(ino);
        let survey = fs.regrouper().survey((first, &effort), is_busy, &|| run.check())?;
        left.open_files.extend(&survey.busy);
        next = survey.rest;
        let has_work = survey.has_files_astray() || (worth.is_some() && survey.has_holes());
        if survey.is_empty() || !(has_work || is_whole(fs.store())) {
            continue;
        }

        require_whole(fs.store())?;
        let regrouping = fs.regrouper().plan(&survey, &effort).ok_or(Error::NoSpace)?;
        drop(survey);
        left.too_large += regrouping.too_large;
        left.waiting += regrouping.waiting;
        left.expected_gain += regrouping.gain;
        carry_out(run, regrouping)?;
    }
    Ok(())
}

/// Between any two stripes it gives way to healing.
fn carry_out(run: &mut Run, mut regrouping: Regrouping) -> Result<()> {
    run.expect(regrouping.bytes);
    loop {
        heal_if_due(run)?;
        let mut moved = Ok(None);
        run.work_on_segment(|run| {
            moved = require_whole(run.store()).and_then(|()| regrouping.step());
            Ok(())
        })?;

        let Some(bytes) = moved? else { return Ok(()) };
        run.note_move(bytes).then_some(()).ok_or(Error::Stopped)?;
    }
}

/// Also fails if another job has changed the layout meanwhile.
fn require_whole(store: &Store) -> Result<()> {
    (store.file_layout() == FileLayout::Whole && is_whole(store))
        .then_some(())
        .ok_or(store::Error::Interrupted.into())
}
