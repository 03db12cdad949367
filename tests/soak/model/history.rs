//! The states that a workspace has been through, and when it may have been in each.

use std::collections::BTreeMap;
use std::iter::successors;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use super::change::{Change, Name};
use super::state::{Found, State};

/// A reading of the [`Clock`].
pub type Time = u64;

/// The end of a call whose outcome is not known, because the daemon was killed during it.
pub const NEVER: Time = Time::MAX;

/// Orders the calls of all threads.
#[derive(Default)]
pub struct Clock {
    now: AtomicU64,
    durable: AtomicU64,
}

impl Clock {
    /// A time later than any before it.
    pub fn tick(&self) -> Time {
        self.now.fetch_add(1, SeqCst) + 1
    }

    /// Runs something that, if it succeeds, makes every earlier change to the pool durable.
    pub fn sync<E>(&self, sync: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        let start = self.tick();
        sync()?;
        self.durable.fetch_max(start, SeqCst);
        Ok(())
    }

    /// Every change that ended before this time must survive a crash.
    pub fn durable(&self) -> Time {
        self.durable.load(SeqCst)
    }
}

/// A state, and the call that led to it. Holding a version keeps all later ones.
#[derive(Default)]
pub struct Version {
    pub state: State,
    /// If the call was a refused write, the state that it would have led to. FUSE copies a write
    /// into the page cache before it asks the daemon, so a buffered read can see those bytes until
    /// the call returns.
    pub refused: Option<State>,
    change: Option<Change>,
    start: Time,
    end: Time,
    next: OnceLock<Arc<Version>>,
}

impl Version {
    /// This version and all later ones.
    pub fn onwards(&self) -> impl Iterator<Item = &Version> {
        successors(Some(self), |version| version.next.get().map(Arc::as_ref))
    }
}

/// A state of the history that the real files are in.
pub struct Match {
    pub state: State,
    /// The times at which a commit could have caught the workspace in that state.
    pub times: RangeInclusive<Time>,
    /// Whether later changes were made, and so have been lost.
    pub is_rollback: bool,
}

/// The versions from the newest one that is known to be durable.
pub struct History {
    oldest: Arc<Version>,
    newest: Arc<Version>,
}

impl History {
    pub fn starting_at(state: State) -> History {
        let version = Arc::new(Version { state, ..Version::default() });
        History { oldest: version.clone(), newest: version }
    }

    pub fn newest(&self) -> &Arc<Version> {
        &self.newest
    }

    /// Adds a change that took effect at some point from `start` to `end`.
    pub fn push(&mut self, change: Change, start: Time, end: Time) {
        let state = self.newest.state.after(&change);
        self.append(Version { state, change: Some(change), start, end, ..Version::default() });
    }

    /// Adds a write through the page cache that was refused, in whole or in part.
    pub fn push_refused(&mut self, write: &Change, start: Time, end: Time) {
        let state = self.newest.state.clone();
        let refused = Some(state.after(write));
        self.append(Version { state, refused, start, end, ..Version::default() });
    }

    fn append(&mut self, version: Version) {
        self.newest = self.newest.next.get_or_init(|| Arc::new(version)).clone();
    }

    /// Drops the versions that had been replaced by the time `durable`.
    pub fn forget_before(&mut self, durable: Time) {
        while let Some(next) = self.oldest.next.get().filter(|next| next.end < durable) {
            self.oldest = next.clone();
        }
    }

    /// The states that equal `found`, among them those in the middle of a write. Fails if none does.
    pub fn matches(&self, found: &BTreeMap<Name, Found>) -> Result<Vec<Match>, String> {
        let (mut matches, mut differences) = (Vec::new(), String::new());

        for version in self.oldest.onwards() {
            let next = version.next.get();
            let until = next.map_or(NEVER, |next| next.end);
            let mut candidates = vec![(version.state.clone(), version.start)];
            candidates.extend(
                next.and_then(|next| {
                    Some((partly_written(&version.state, next, found)?, next.start))
                }),
            );

            for (state, since) in candidates {
                match state.compare(found) {
                    Ok(()) => matches.push(Match {
                        state,
                        times: since..=until,
                        is_rollback: until != NEVER,
                    }),
                    Err(difference) if since == version.start => {
                        let change = version
                            .change
                            .as_ref()
                            .map_or("mount or refusal".to_owned(), Change::to_string);
                        differences +=
                            &format!("\n  against the state after the {change}: {difference}");
                    }
                    Err(_) => {}
                }
            }
        }

        if matches.is_empty() {
            return Err(format!(
                "its files are in no state that they had since the last fsync:{differences}"
            ));
        }
        Ok(matches)
    }
}

/// If `next` is a write, `state` with as much of that write as `found` has.
fn partly_written(state: &State, next: &Version, found: &BTreeMap<Name, Found>) -> Option<State> {
    let Some(Change::Write(write)) = &next.change else { return None };
    let length = write.data.common_prefix(found.get(&write.name)?.bytes.get(write.offset..)?);
    (length > 0).then(|| state.after(&Change::Write(write.start(length))))
}
