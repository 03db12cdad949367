//! Keeping the cache drives filled: first with the tree, and then with small files.
//!
//! It can be paused like a job, but runs on a thread of its own. So a cache drive that hangs holds up no healing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::clock;
use crate::fs::{Fs, SmallFiles};
use crate::store::{CacheDrive, CacheFiller, CacheState, Class, FillEnd, PoolVersion};
use crate::sync::{Mutex, Rank};

/// While the pool keeps changing, a cache drive is brought up to date only this often.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Searching for small files takes a walk of the tree, and gets one part in this many of the time.
const SEARCH_SHARE: u32 = 20;
/// A search waits no longer than this for its time, so that it finds the disks still spinning.
const LONGEST_REST: Duration = Duration::from_secs(120);

/// A full cache drive is tried again once others have freed this many bytes of its filesystem.
const MORE_SPACE: u64 = 1 << 20;

type GoesOn<'a> = &'a dyn Fn() -> bool;

pub struct CacheKeeper {
    /// By the paths of the cache drives.
    fills: Mutex<BTreeMap<PathBuf, Fill>>,
    /// A scrub has asked for everything on them to be read again.
    is_check_due: AtomicBool,
    /// How many threads are waiting to add or remove one.
    waiting: AtomicUsize,
}

/// How far one attachment of a cache drive is.
struct Fill {
    filler: CacheFiller,
    /// The pool as it was when the last pass began, unless that is to be repeated.
    done_for: Option<PoolVersion>,
    /// The pool as it was at the last round.
    seen: Option<PoolVersion>,
    /// When the tree was last copied, and the earliest time for another search for small files.
    copied: Instant,
    next_search: Instant,
    /// If the last pass found it full, how many bytes it had free then.
    free_when_full: Option<u64>,
}

impl CacheKeeper {
    pub fn new() -> Self {
        Self {
            fills: Mutex::new(Rank::CacheFill, BTreeMap::new()),
            is_check_due: AtomicBool::new(false),
            waiting: AtomicUsize::new(0),
        }
    }

    pub fn schedule_check(&self) {
        self.is_check_due.store(true, SeqCst);
    }

    /// Takes back the cache drives that have returned, and brings all up to date. Unless it `is_urgent`,
    /// it first lets the pool settle from one round to the next. It reads no member while nothing has changed.
    pub fn round(&self, fs: &Fs, is_urgent: bool, goes_on: GoesOn) {
        let (store, mut fills) = (fs.store(), self.fills.lock());
        let (caches, is_check_due) = (store.caches().all(), self.is_check_due.swap(false, SeqCst));
        let goes_on = &|| goes_on() && self.waiting.load(SeqCst) == 0;
        caches.iter().for_each(|cache| cache.attend());
        fills.retain(|path, fill| {
            caches.iter().any(|it| it.path() == path && fill.filler.fills(it))
        });

        for cache in caches.iter().filter(|_| !store.is_read_only()) {
            if !fills.contains_key(cache.path()) {
                fills.extend(
                    store.cache_filler(cache).map(|it| (cache.path().to_owned(), Fill::new(it))),
                );
            }
            if let Some(fill) = fills.get_mut(cache.path()) {
                fill.round(fs, cache, (is_urgent, is_check_due), goes_on);
            }
        }
    }

    /// Copies what is new of the tree to those that are being kept. A round that is under way has to
    /// have been told to end.
    pub fn top_up(&self, goes_on: GoesOn) {
        while goes_on() {
            let Some(mut fills) = self.fills.try_lock() else {
                clock::sleep(Duration::from_millis(10));
                continue;
            };
            // The next mount copies what this has not.
            let ready = fills.values_mut().filter(|fill| !fill.filler.is_busy());
            return ready.for_each(|fill| _ = fill.filler.copy_tree(goes_on));
        }
    }

    /// Runs `change` while no cache drive is being filled. A round that is under way is cut short.
    pub fn paused<T>(&self, change: impl FnOnce() -> T) -> T {
        self.waiting.fetch_add(1, SeqCst);
        let _fills = self.fills.lock();
        self.waiting.fetch_sub(1, SeqCst);
        change()
    }
}

impl Fill {
    fn new(filler: CacheFiller) -> Self {
        let (copied, next_search) = (clock::now(), clock::now());
        Self { filler, done_for: None, seen: None, copied, next_search, free_when_full: None }
    }

    fn round(
        &mut self,
        fs: &Fs,
        cache: &Arc<CacheDrive>,
        (is_urgent, is_check_due): (bool, bool),
        goes_on: GoesOn,
    ) {
        if is_check_due {
            self.filler.start_over();
        }
        let has_more_space =
            |then| self.filler.free_bytes().is_some_and(|now| now > then + MORE_SPACE);
        let has_more_space = self.free_when_full.is_some_and(has_more_space);
        if self.filler.copy_missed(goes_on) == Ok(true) || is_check_due || has_more_space {
            self.done_for = None;
        }

        let version = fs.store().repairer().version();
        let has_settled = self.seen.replace(version.clone()).as_ref() == Some(&version);
        let is_urgent = is_urgent || self.done_for.is_none();
        let is_time = is_urgent || has_settled || clock::since(self.copied) >= LONGEST_WAIT;
        if self.done_for.as_ref() == Some(&version) || !is_time {
            return;
        }
        self.copied = clock::now();
        if !is_urgent && clock::now() < self.next_search {
            // The pass that follows finds out what has come of this.
            let _ = self.filler.copy_tree(goes_on);
            return;
        }

        let (table_version, began) = (self.filler.version(), clock::now());
        let (state, note) = match self.pass(fs, goes_on) {
            Ok(true) => (CacheState::Online, None),
            Ok(false) => {
                (CacheState::Filling, Some("the rest is on drives that do not give it now"))
            }
            Err(FillEnd::Full(Class::Tree)) => {
                (CacheState::Full, Some("it has no space for all names"))
            }
            Err(FillEnd::Full(Class::Data)) => {
                (CacheState::Full, Some("it has all names, but no space for all small files"))
            }
            Err(FillEnd::Failed | FillEnd::Stopped) => return,
        };
        cache.set_filled(Some((table_version, state, note)));
        self.done_for = Some(version);
        self.next_search = clock::now() + (clock::since(began) * SEARCH_SHARE).min(LONGEST_REST);
        self.free_when_full =
            (state == CacheState::Full).then(|| self.filler.free_bytes()).flatten();
    }

    /// Returns whether the drive has been given all that it should have.
    fn pass(&mut self, fs: &Fs, goes_on: GoesOn) -> Result<bool, FillEnd> {
        let mut is_complete = self.filler.copy_tree(goes_on)?;
        let mut unsearched = self.filler.unsearched()?;
        if unsearched.is_empty() || fs.store().is_locked() {
            return Ok(is_complete && unsearched.is_empty());
        }

        let (mut files, mut topped_up) =
            (SmallFiles::new(fs.store().tuning().small_file_bytes), clock::now());
        loop {
            let blocks = match fs.next_small_files(&mut files) {
                Ok(Some(blocks)) => blocks,
                Ok(None) => break,
                Err(_) => return Ok(false),
            };
            for incomplete in self.filler.copy_blocks(&blocks, goes_on)? {
                is_complete &= unsearched.remove(&incomplete).is_none();
            }

            // A first pass can take hours, and new names must not wait for that.
            if clock::since(topped_up) >= LONGEST_WAIT {
                self.filler.copy_tree(goes_on)?;
                topped_up = clock::now();
            }
            goes_on().then_some(()).ok_or(FillEnd::Stopped)?;
        }
        self.filler.note_searched(unsearched);
        Ok(is_complete)
    }
}
