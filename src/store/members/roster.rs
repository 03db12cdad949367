//! The pool's members and configured paths, and what can be asked of them. The submodules have the
//! changes: drives coming and going, the user's decisions, and what commits do to them.

mod decisions;
mod joining;
mod voting;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::member::{Attachment, Member};
use super::paths::ConfiguredPath;
use super::record_files::RecordFiles;
use crate::drive::{Drive, DriveId};
use crate::store::error::{Error, Result};
use crate::store::format::{MemberSlot, Policy, PoolSettings, Record};
use crate::store::history::History;
use crate::sync::{Rank, ReadGuard, RwLock, WriteGuard};

/// The [`Roster`] under its lock. No drive joins or leaves the roster while a view of it is held.
pub struct Membership(RwLock<Roster>);

impl Membership {
    pub fn new(roster: Roster) -> Self {
        Self(RwLock::new(Rank::Members, roster))
    }

    pub fn view(&self) -> ReadGuard<'_, Roster> {
        self.0.read()
    }

    pub fn edit(&self) -> WriteGuard<'_, Roster> {
        self.0.write()
    }
}

/// Invariants:
/// - A drive is attached only if the pool's history may overwrite the drive's own.
/// - A member leaves the roster only when no segment has a column in its slot.
/// - Once another mount's record has been seen, the pool is read-only for good.
pub struct Roster {
    members: BTreeMap<MemberSlot, Member>,
    settings: PoolSettings,
    paths: Vec<ConfiguredPath>,
    generation: u64,

    /// That of the last record to be chosen or sent. An arriving drive is compared with it.
    history: History,
    read_only: Option<ReadOnly>,
    is_closed: bool,

    /// Drives that have just lost their slots. They are sent the record that says so.
    outgoing_voters: Vec<Attachment>,
    dismissed: Vec<Dismissed>,
    /// The paths that have left the pool for good, until the daemon takes them out of its config.
    retired: Vec<PathBuf>,
}

/// Why nothing may be written.
#[derive(Clone)]
pub enum ReadOnly {
    Asked,
    /// Writing would be unsafe, for this reason.
    Unsafe(String),
}

/// A drive that has left the pool in memory. It is wiped once that is committed.
#[derive(Clone)]
pub struct Dismissed {
    pub path: PathBuf,
    /// `None` if it is not there to be wiped.
    pub drive: Option<Arc<Drive>>,
}

/// A drive that the next commit record goes to.
pub struct Voter {
    pub drive: Arc<Drive>,
    pub record_files: RecordFiles,
}

impl Roster {
    /// The members that a record names. None is attached yet, and the pool is read-only.
    pub fn from_record(record: &Record, paths: Vec<ConfiguredPath>) -> Self {
        let members = record.members.iter().map(|m| (m.slot, Member::new(m.clone(), None)));
        Self {
            members: members.collect(),
            settings: record.settings.clone(),
            paths,
            generation: 0,
            history: record.history.clone(),
            read_only: Some(ReadOnly::Asked),
            is_closed: false,
            outgoing_voters: Vec::new(),
            dismissed: Vec::new(),
            retired: Vec::new(),
        }
    }

    pub fn settings(&self) -> &PoolSettings {
        &self.settings
    }

    pub fn policy(&self) -> &Policy {
        &self.settings.policy
    }

    /// The membership generation: a number that rises whenever a drive is attached, or the members
    /// or the code are changed. New segments may then be placed differently.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn get(&self, slot: MemberSlot) -> Option<&Member> {
        self.members.get(&slot)
    }

    /// The members, in the order of their slots.
    pub fn members(&self) -> impl ExactSizeIterator<Item = &Member> + Clone {
        self.members.values()
    }

    /// The members that are not being removed.
    pub fn staying(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members().filter(|member| !member.is_draining())
    }

    /// The members whose drives are away or take no writes.
    pub fn absent(&self) -> impl Iterator<Item = &Member> {
        self.members().filter(|member| member.writable().is_none())
    }

    pub fn writable(&self, slot: MemberSlot) -> Option<&Arc<Drive>> {
        self.get(slot)?.writable()
    }

    pub fn writable_drives(&self) -> Vec<Arc<Drive>> {
        self.members().filter_map(Member::writable).cloned().collect()
    }

    /// Every attached drive, including those that are failing or being replaced.
    pub fn drives(&self) -> Vec<Arc<Drive>> {
        let drives = self.members().flat_map(|member| [member.drive(), member.replaced_drive()]);
        drives.flatten().cloned().collect()
    }

    pub fn configured_paths(&self) -> &[ConfiguredPath] {
        &self.paths
    }

    pub fn configured_path(&self, path: &Path) -> Option<&ConfiguredPath> {
        self.paths.iter().find(|configured| configured.path() == path)
    }

    pub fn configured_path_mut(&mut self, path: &Path) -> Option<&mut ConfiguredPath> {
        self.paths.iter_mut().find(|configured| configured.path() == path)
    }

    /// Whether an unfinished replacement is taking over from a drive at this path.
    pub fn is_being_replaced(&self, path: &Path) -> bool {
        self.members().any(|member| member.replaces_path(path))
    }

    /// Whether the drive that a member replaces is at its path but cannot be read just now. If it
    /// is not there at all, the user has given it up.
    pub fn is_replaced_drive_stuck(&self, member: &Member) -> bool {
        let old = member.replaces().filter(|_| member.replaced_drive().is_none());
        let configured = old.and_then(|old| self.configured_path(&old.path));
        configured.is_some_and(|configured| configured.result().is_inconclusive())
    }

    /// Each member, with the path to call it by.
    ///
    /// An absent member keeps the path that it had, unless another member is there now or the path
    /// is no longer configured. Then it takes a configured path that no member has.
    pub fn named_members(&self) -> Vec<(&Member, PathBuf)> {
        let mut vacant: Vec<&Path> = self.paths.iter().map(ConfiguredPath::path).collect();
        let mut own = BTreeMap::new();
        for is_attached in [true, false] {
            for member in self.members().filter(|m| m.drive().is_some() == is_attached) {
                if let Some(index) = vacant.iter().position(|&path| path == member.record.path) {
                    own.insert(member.slot(), vacant.remove(index));
                }
            }
        }

        let mut vacant = vacant.into_iter().filter(|path| !self.is_being_replaced(path));
        let named = self.members().map(|member| {
            let path = own.get(&member.slot()).copied().or_else(|| vacant.next());
            (member, path.unwrap_or(&member.record.path).to_owned())
        });
        named.collect()
    }

    /// The members that go by a path. There can be two, when one has come up where the other was
    /// last seen.
    pub fn members_at(&self, path: &Path) -> Vec<&Member> {
        let named = self.named_members().into_iter();
        named.filter_map(|(member, known)| (known == path).then_some(member)).collect()
    }

    /// The member that the user means by a drive's id or path, and the path to call it by.
    pub fn find(&self, name: &Path) -> Result<(&Member, PathBuf)> {
        let id = name.to_str().and_then(|text| text.parse::<DriveId>().ok());
        let mut found = self.named_members();
        found.retain(|(member, path)| id.map_or(path == name, |id| member.id() == id));

        let ids: Vec<_> = found.iter().map(|(member, _)| member.id().to_string()).collect();
        let name = name.display();
        match (found.pop(), ids.len()) {
            (Some(only), 1) => Ok(only),
            (Some(_), _) => Err(Error::Refused(format!(
                "{name} stands for more than one drive; name one by its id: {}",
                ids.join(" or ")
            ))),
            (None, _) => Err(Error::Refused(format!(
                "{name} is not a drive of this pool; see `peelfs status`"
            ))),
        }
    }

    fn member_mut(&mut self, slot: MemberSlot) -> &mut Member {
        self.members.get_mut(&slot).expect("the caller has just found this member")
    }
}
