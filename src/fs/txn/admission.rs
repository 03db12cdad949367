//! Whether there is space for a change.
//!
//! Space is checked before a change is accepted, counting all that earlier changes have yet to
//! write. So nothing that was accepted is lost to a full pool. The reserve is for deleting and
//! compacting. Only a small part of it may go to changes of names and attributes.
//!
//! Other programs can take the free space all the same. So the amount that is accepted but unwritten
//! is also kept within what the drives' ballast could take.

use std::sync::Arc;

use tracing::debug_span;

use super::checkpointer::Checkpointer;
use super::shared::SharedState;
use super::space::SpaceAccount;
use super::state::State;
use super::write_behind::{LARGE_WRITE, WriteBehind};
use crate::fs::error::{Error, Result};
use crate::fs::format::SnapshotCounters;
use crate::store::{AppendTurn, FreeSpace, Store};
use crate::sync::WriteGuard;

/// The tree is written once its changes take this much memory, however much space is free.
const MAX_TREE_MEMORY: usize = 32 << 20;
/// The tree is also written once writing it would take this much space.
const MAX_PENDING_TREE_BYTES: u64 = 96 << 20;
/// The buffer is emptied once this many bytes in it have been overwritten, to free their memory.
const MAX_OVERWRITTEN_BYTES: usize = 96 << 20;
/// A change is refused once it has had space freed this often. On a pool that is full to the last
/// segment, the space may be gone again each time that the change comes to use it.
const MAX_RECLAIMS: u32 = 64;

/// What a change asks of the free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// It adds this many bytes, and a little to the tree. It may not use the reserve.
    Grow(u64),
    /// It adds at most a little to the tree, as `chmod` and `rename` do. It may use half a segment
    /// of the reserve, so it still works for a while on a full pool.
    Alter,
    /// It is like `Alter`, and begins with the write buffer empty.
    Snapshot,
    /// It frees space, and is refused only if it could never be committed. If it turns out to add to
    /// the history of the snapshots, it counts as `Alter`.
    Shrink,
    /// It moves blocks or nodes, and its caller has checked the space. It may append.
    Upkeep,
}

impl Demand {
    /// Whether the change fails if the free space that it asks for cannot be found.
    fn needs_free_space(self) -> bool {
        matches!(self, Self::Grow(_) | Self::Alter | Self::Snapshot)
    }

    fn appends(self) -> bool {
        matches!(self, Self::Snapshot | Self::Upkeep)
    }
}

/// A change that asks to be admitted. It asks again whenever it has had to load tree nodes.
pub(super) struct Applicant {
    demand: Demand,
    /// It has waited for a prerequisite already.
    has_waited: bool,
    /// How often it has had space freed.
    reclaims: u32,
}

impl Applicant {
    pub fn new(demand: Demand) -> Self {
        Self { demand, has_waited: false, reclaims: 0 }
    }
}

/// The locks that a change runs under.
pub(super) struct Admitted<'a> {
    pub state: WriteGuard<'a, State>,
    /// Whether there is space to add to the history.
    pub may_save: bool,
    _turn: Option<AppendTurn<'a>>,
}

/// What has to be done before a change is accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Prerequisite {
    FlushBuffer,
    Checkpoint,
    /// This many bytes have to be free.
    FreeSpace(u64),
}

/// A way to turn dead space into free space. It is a trait because reclaiming runs transactions
/// itself, and so is built on top of this folder.
pub trait Reclaim: Send + Sync {
    /// Frees space until `wanted` bytes are free, or fails with [`Error::NoSpace`].
    fn reclaim(&self, wanted: u64) -> Result<()>;

    /// The same, but returns `None` at once if space is being reclaimed already.
    fn try_reclaim(&self, wanted: u64) -> Option<Result<()>>;
}

/// For the transactions that reclaiming itself runs, which must not wait for it.
pub struct NoReclaim;

impl Reclaim for NoReclaim {
    fn reclaim(&self, _: u64) -> Result<()> {
        Err(Error::NoSpace)
    }

    fn try_reclaim(&self, _: u64) -> Option<Result<()>> {
        None
    }
}

/// Decides whether a change may begin.
///
/// Invariant: the decision is made under the same lock that the change then runs under, so two
/// changes cannot both be promised the same space.
pub struct Admission {
    store: Arc<Store>,
    state: Arc<SharedState>,
    space: SpaceAccount,
    write_behind: WriteBehind,
    checkpointer: Arc<Checkpointer>,
    reclaimer: Arc<dyn Reclaim>,
}

impl Admission {
    pub fn new(
        store: Arc<Store>,
        state: Arc<SharedState>,
        checkpointer: Arc<Checkpointer>,
        reclaimer: Arc<dyn Reclaim>,
    ) -> Self {
        let space = SpaceAccount::new(store.clone(), state.clone());
        let write_behind = WriteBehind::new(store.clone(), state.clone());
        Self { store, state, space, write_behind, checkpointer, reclaimer }
    }

    /// Locks the state for a change, once there is space for it.
    pub(super) fn admit(&self, applicant: &mut Applicant) -> Result<Admitted<'_>> {
        let demand = applicant.demand;

        // While the pool was idle, a drive may have been unmounted or filled.
        if self.state.summary().dirty_since.is_none() {
            debug_span!("wake_drives").in_scope(|| self.store.wake());
        }

        loop {
            self.store.ensure_writable()?;
            let _turn = demand.appends().then(|| self.store.take_turn()).transpose()?;
            let state = self.state.write();
            if state.is_closed() {
                return Err(Error::Stopped);
            }
            let Some(prerequisite) = self.prerequisite(&state, demand) else {
                return Ok(Admitted { may_save: self.may_save(&state, demand), state, _turn });
            };

            // A checkpoint is tried only once, and so is anything for a change that can do without
            // free space. The change then goes ahead, provided that it can be committed.
            if applicant.has_waited {
                if self.space.unclaimed().free == 0 && self.overflows_record(&state) {
                    return Err(Error::NoSpace);
                }
                if prerequisite == Prerequisite::Checkpoint || !demand.needs_free_space() {
                    return Ok(Admitted { may_save: self.may_save(&state, demand), state, _turn });
                }
            }

            drop((state, _turn));
            if matches!(prerequisite, Prerequisite::FreeSpace(_)) && demand.needs_free_space() {
                applicant.reclaims += 1;
                if applicant.reclaims > MAX_RECLAIMS {
                    self.explain_refusal();
                    return Err(Error::NoSpace);
                }
            }
            self.meet(prerequisite, demand)?;
            applicant.has_waited = true;
        }
    }

    /// With snapshots, deleting a file takes space and frees none. The rest of the reserve has to be
    /// left for deleting a snapshot.
    fn may_save(&self, state: &State, demand: Demand) -> bool {
        let has_space = |space: FreeSpace| space.free >= needed_to_alter(&space);
        demand != Demand::Shrink
            || state.counters().snapshots().latest.is_none()
            || has_space(self.space.unclaimed())
    }

    fn prerequisite(&self, state: &State, demand: Demand) -> Option<Prerequisite> {
        use Prerequisite::{Checkpoint, FlushBuffer};

        let space = self.space.unclaimed();
        let FreeSpace { free, segment, reserve, backlog, .. } = space;
        let (buffer, buffered) = (state.buffer(), state.buffer().cost() as u64);

        let overfills_buffer = |bytes| {
            let kept_back = if bytes >= LARGE_WRITE { backlog / 8 } else { 0 };
            buffered > 0 && buffered + bytes > backlog - kept_back
        };

        match demand {
            Demand::Grow(bytes) if overfills_buffer(bytes) => Some(FlushBuffer),
            Demand::Grow(_) if buffer.overwritten() > MAX_OVERWRITTEN_BYTES => Some(FlushBuffer),
            Demand::Grow(bytes) if free < reserve + bytes => {
                Some(Prerequisite::FreeSpace(reserve + bytes))
            }
            Demand::Alter | Demand::Snapshot if free < needed_to_alter(&space) => {
                Some(Prerequisite::FreeSpace(needed_to_alter(&space)))
            }
            // Deletions have used up their segment of the reserve, and enough of them are pending to
            // be worth a commit.
            Demand::Shrink
                if free < reserve - segment
                    && state.unwritten().tree_cost(&space) >= segment / 4 =>
            {
                Some(Prerequisite::FreeSpace(reserve))
            }
            _ => self.must_write_tree(state, &space).then_some(Checkpoint),
        }
    }

    /// Whether the tree's pending changes have reached one of their limits.
    fn must_write_tree(&self, state: &State, space: &FreeSpace) -> bool {
        let pending = state.unwritten().tree_cost(space);
        let is_too_large =
            pending > MAX_PENDING_TREE_BYTES || state.tree().memory() > MAX_TREE_MEMORY;

        // `pending` is only an estimate. It has been taken off `free` already, so this keeps it to
        // half of what is left beyond the reserve.
        let takes_half_of_free =
            pending > space.free.saturating_sub(space.reserve).max(space.segment);

        // If the ballast or the free space cannot take the nodes, the record has to take the changes.
        let may_not_fit = pending > space.tree_backlog || space.free == 0;

        is_too_large || takes_half_of_free || (may_not_fit && self.overflows_record(state))
    }

    /// Whether the tree's changes are too many for a commit record to be sure of carrying them.
    fn overflows_record(&self, state: &State) -> bool {
        state.tree().saved_size() > self.store.tuning().record_file_bytes / 2
    }

    /// Does what a change has to wait for. The state is not locked.
    fn meet(&self, prerequisite: Prerequisite, demand: Demand) -> Result<()> {
        let _span = debug_span!("wait_for_space", ?demand, ?prerequisite).entered();
        let checkpoint = || self.checkpointer.checkpoint();

        match prerequisite {
            Prerequisite::FlushBuffer => self.write_behind.flush_all(),
            Prerequisite::Checkpoint => checkpoint().or_else(Error::unless_full),
            Prerequisite::FreeSpace(wanted) if demand.needs_free_space() => {
                self.reclaimer.reclaim(wanted).inspect_err(|_| self.explain_refusal())
            }
            // A deletion does not queue behind reclaiming. Committing the earlier ones frees space too.
            Prerequisite::FreeSpace(wanted) => self
                .reclaimer
                .try_reclaim(wanted)
                .unwrap_or_else(checkpoint)
                .or_else(Error::unless_full),
        }
    }

    /// Tells the log what an errno cannot: why a change found no space.
    fn explain_refusal(&self) {
        let SnapshotCounters { count, held_bytes, .. } = self.state.summary().snapshots;
        self.store.explain_refusal((count > 0).then(|| {
            format!(
                "snapshots hold {} of file data, and deleting the files that are in them frees nothing; see \
                 `peelfs snapshot list`, and run `peelfs snapshot delete NAME`",
                indicatif::HumanBytes(held_bytes)
            )
        }));
    }
}

fn needed_to_alter(space: &FreeSpace) -> u64 {
    space.reserve - space.segment / 2
}
