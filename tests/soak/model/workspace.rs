//! A set of real files beside their history, and the checks of the one against the other.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, RwLock};
use rustix::fs::{Advice, fadvise};

use super::change::{Change, Method, Name, Write};
use super::content::{KIB, MIB};
use super::history::{Clock, History, Match, NEVER};
use super::state::{Found, State};

const RECENT_CALLS: usize = 40;

/// Files that one thread changes and any may read.
///
/// The history is locked for the length of each change. So whoever holds the lock sees real files
/// that equal its newest state, unless the daemon has been killed.
pub struct Workspace {
    pub label: String,
    /// Its own directory, and one that it shares with all other workspaces. Names alternate.
    folders: [PathBuf; 2],
    history: RwLock<History>,
    /// The latest calls, failed ones too, to show with a failure.
    recent: Mutex<VecDeque<String>>,
}

impl Workspace {
    pub fn create(root: &Path, label: &str) -> Workspace {
        let folders = [root.join(label), root.join("shared")];
        folders.iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        Workspace {
            label: label.to_owned(),
            folders,
            history: RwLock::new(History::starting_at(State::default())),
            recent: Mutex::default(),
        }
    }

    pub fn path(&self, name: Name) -> PathBuf {
        self.folders[name % 2].join(format!("{}-{name}", self.label))
    }

    pub fn state(&self) -> State {
        self.history.read().newest().state.clone()
    }

    /// Makes and records a change, and returns what was done. A call that fails must have changed
    /// nothing. But if the daemon `is_killed` by its end, any part of it may have happened.
    pub fn change(
        &self,
        change: &Change,
        clock: &Clock,
        is_killed: impl Fn() -> bool,
    ) -> io::Result<Change> {
        let mut history = self.history.write();
        history.forget_before(clock.durable());

        let start = clock.tick();
        let result = change.perform(|name| self.path(name));
        let end = clock.tick();

        if let Change::Write(Write { method: Method::Buffered | Method::Append, data, .. }) = change
            && !matches!(&result, Ok(Change::Write(done)) if done.data.len() == data.len())
        {
            history.push_refused(change, start, end);
        }
        match &result {
            _ if is_killed() => history.push(change.clone(), start, NEVER),
            Ok(done) => history.push(done.clone(), start, end),
            Err(_) => {}
        }

        let mut recent = self.recent.lock();
        if recent.len() == RECENT_CALLS {
            recent.pop_front();
        }
        recent.push_back(match &result {
            Ok(done) => format!("\n  {done}"),
            Err(error) => format!("\n  {change}: {error}"),
        });
        result
    }

    /// Adds to a failure which workspace it is in, and what led up to it.
    fn explain(&self, failure: String) -> String {
        let recent = String::from_iter(self.recent.lock().iter().cloned());
        format!("{}: {failure}\nIts latest calls:{recent}", self.label)
    }

    /// Checks every name, link, xattr and byte. Changes wait meanwhile.
    pub fn check_all(&self) -> Result<(), String> {
        let history = self.history.read();
        history
            .newest()
            .state
            .compare(&self.read_all()?)
            .map_err(|difference| self.explain(difference))
    }

    /// Checks a random part of a random file, while its writer goes on. Returns how many versions
    /// the file had during the read, which is 0 if there are no files.
    pub fn check_part(&self, rng: &mut Rng) -> Result<usize, String> {
        let history = self.history.read();
        let first = history.newest().clone();
        let Some(name) = rng.choice(first.state.names()) else { return Ok(0) };

        let start = rng.usize(..=first.state.file(name).unwrap().content.len());
        let range = start..start + rng.choice([100, 4 * KIB, 100 * KIB, MIB]).unwrap();
        let (flags, manner) = if rng.bool() { (libc::O_DIRECT, "direct") } else { (0, "buffered") };
        let describe = |what: &dyn Display| {
            self.explain(format!("{manner} read of {range:?} in file {name}: {what}"))
        };

        // The name can be trusted only under the lock. The open file may then lose it.
        let file = File::options().read(true).custom_flags(flags).open(self.path(name));
        drop(history);
        let bytes =
            file.and_then(|file| read_uncached(file, &range)).map_err(|error| describe(&error))?;

        // Taking the lock again waits until a change that overlapped the read has been recorded.
        let history = self.history.read();
        let id = first.state.id(name).unwrap();
        let refused = first.onwards().skip(1).filter_map(|version| version.refused.as_ref());
        let states = first
            .onwards()
            .map(|version| &version.state)
            .chain(refused.filter(|_| flags != libc::O_DIRECT));
        let mut files: Vec<_> = states.filter_map(|state| state.file_by_id(id)).collect();
        drop(history);

        files.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let versions: Vec<_> =
            files.iter().map(|file| file.content.slice(range.clone()).to_vec()).collect();
        check_read(&bytes, &versions).map_err(|difference| describe(&difference))?;
        Ok(versions.len())
    }

    fn read_all(&self) -> Result<BTreeMap<Name, Found>, String> {
        let prefix = format!("{}-", self.label);
        let mut found = BTreeMap::new();

        for folder in &self.folders {
            let cannot_list = |error| format!("cannot list {}: {error}", folder.display());
            for entry in fs::read_dir(folder).map_err(cannot_list)? {
                let path = entry.map_err(cannot_list)?.path();
                let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix(&prefix));
                if number.is_none() && *folder == self.folders[1] {
                    continue;
                }

                let name = number.and_then(|number| number.parse().ok());
                let name =
                    name.filter(|&name| self.path(name) == path && !found.contains_key(&name));
                let name = name.ok_or_else(|| {
                    format!("{} is listed twice, or was never made", path.display())
                })?;
                found.insert(
                    name,
                    read_file(&path)
                        .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
                );
            }
        }
        Ok(found)
    }
}

/// Checks the files of a pool that has been mounted again, and has each history go on from them.
/// Returns whether any changes were lost.
///
/// The pool opens at its last commit. So there must be one time, no earlier than the last `fsync`
/// that succeeded, at which every workspace could have been as it is found.
pub fn check_recovery<'a>(
    workspaces: impl IntoIterator<Item = &'a Workspace>,
    clock: &Clock,
) -> Result<bool, String> {
    let durable = clock.durable();
    let mut candidates: Vec<(&Workspace, Vec<Match>)> = Vec::new();
    for workspace in workspaces {
        let mut history = workspace.history.write();
        history.forget_before(durable);
        let matches = history.matches(&workspace.read_all()?);
        candidates.push((workspace, matches.map_err(|why| workspace.explain(why))?));
    }

    // If ranges have a time in common, the start of one of them is such a time.
    let starts = candidates
        .iter()
        .flat_map(|(_, matches)| matches)
        .map(|found| durable.max(*found.times.start()));
    let all_at = |time| {
        let at = candidates
            .iter()
            .map(|(_, matches)| matches.iter().rfind(|found| found.times.contains(&time)));
        at.collect::<Option<Vec<_>>>()
    };
    let Some(recovered) = starts.filter_map(all_at).next_back() else {
        let times = candidates.iter().map(|(workspace, matches)| {
            format!(
                "\n  {}: {:?}",
                workspace.label,
                Vec::from_iter(matches.iter().map(|found| &found.times))
            )
        });
        return Err(format!(
            "the workspaces are from different times; {durable} was durable:{}",
            String::from_iter(times)
        ));
    };

    for ((workspace, _), found) in candidates.iter().zip(&recovered) {
        *workspace.history.write() = History::starting_at(found.state.clone());
    }
    Ok(recovered.iter().any(|found| found.is_rollback))
}

/// Checks what a read returned against what its range held in each version during the read.
///
/// As on ext4, a read that overlaps a change may mix the versions, and may give zeros where one of
/// them had ended.
pub(super) fn check_read(bytes: &[u8], versions: &[Vec<u8>]) -> Result<(), String> {
    if versions.iter().any(|version| version == bytes) {
        return Ok(());
    }

    let lengths: Vec<_> = versions.iter().map(Vec::len).collect();
    if lengths.iter().all(|&length| length < bytes.len())
        || lengths.iter().all(|&length| length > bytes.len())
    {
        return Err(format!("read {} bytes, where its versions have {lengths:?}", bytes.len()));
    }

    let is_right =
        |at: usize| versions.iter().any(|version| version.get(at).unwrap_or(&0) == &bytes[at]);
    let Some(first) = (0..bytes.len()).find(|&at| !is_right(at)) else { return Ok(()) };
    let wrong = first..=(0..bytes.len()).rfind(|&at| !is_right(at)).unwrap();
    let kind =
        if bytes[wrong.clone()].iter().all(|&byte| byte == 0) { "zeros" } else { "not zeros" };
    Err(format!(
        "wrong bytes, {kind}, at {wrong:?} of the read; its versions have {lengths:?} bytes"
    ))
}

/// Reads from the daemon, not from the kernel's cache.
fn read_uncached(mut file: File, range: &Range<usize>) -> io::Result<Vec<u8>> {
    fadvise(&file, 0, None, Advice::DontNeed)?;
    file.seek(SeekFrom::Start(range.start as u64))?;

    let mut bytes = vec![0; range.len()];
    let mut length = 0;
    while length < bytes.len() {
        match file.read(&mut bytes[length..])? {
            0 => break,
            count => length += count,
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

fn read_file(path: &Path) -> io::Result<Found> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let size = metadata.len() as usize;

    let (mut keys, mut value) = (vec![0; 4 * KIB], vec![0; 64 * KIB]);
    let length = rustix::fs::flistxattr(&file, &mut keys[..])?;
    let mut xattrs = BTreeMap::new();
    for key in
        String::from_utf8_lossy(&keys[..length]).split('\0').filter(|key| key.starts_with("user."))
    {
        let length = rustix::fs::fgetxattr(&file, key, &mut value[..])?;
        xattrs.insert(key.to_owned(), value[..length].to_vec());
    }

    // One byte more than its size, to see that the file ends there.
    let bytes = read_uncached(file, &(0..size + 1))?;
    Ok(Found { inode: metadata.ino(), links: metadata.nlink() as usize, size, bytes, xattrs })
}
