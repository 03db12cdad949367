//! Taking, listing, deleting, comparing, restoring, sending and receiving snapshots.

use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::diff::{Difference, diff};
use super::names::{self, Naming};
use super::stream::{Receiver, send};
use super::{restore, space};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Horizon, Kind, Snapshot, Time};
use crate::fs::ops::FileReader;
use crate::fs::reclaim::{Expirer, Reaper};
use crate::fs::txn::{Checkpointer, Demand, SpaceAccount, Transactions, Txn, WriteBehind};
use crate::printable::word;
use crate::store::{Feature, Store};
use crate::sync::{Mutex, Rank};

/// The snapshots of a filesystem. Each change is durable when its method returns.
///
/// A rollback and a `receive` change files without the kernel's knowledge, so the pool must not be
/// mounted for those.
pub struct Snapshots {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    checkpointer: Arc<Checkpointer>,
    write_behind: WriteBehind,
    space: SpaceAccount,
    reaper: Reaper,
    expirer: Expirer,
    reader: Arc<FileReader>,
    /// It is held by whoever rewrites the live keys while a snapshot is read in their place.
    rewriting: Mutex<()>,
    /// The numbers of the snapshots that are being sent, and of their bases, once for each stream.
    sending: Mutex<Vec<u32>>,
}

impl Snapshots {
    pub(in crate::fs) fn new(
        store: Arc<Store>,
        (transactions, checkpointer, write_behind, space): (
            Arc<Transactions>,
            Arc<Checkpointer>,
            WriteBehind,
            SpaceAccount,
        ),
        (reaper, expirer): (Reaper, Expirer),
        reader: Arc<FileReader>,
    ) -> Self {
        let rewriting = Mutex::new(Rank::Restore, ());
        Self {
            store,
            transactions,
            checkpointer,
            write_behind,
            space,
            reaper,
            expirer,
            reader,
            rewriting,
            sending: Mutex::default(),
        }
    }

    /// Takes a snapshot of every write that has returned. Without a name, it is named by the time.
    pub fn create(&self, name: Option<&str>, kind: Kind, now: Time) -> Result<Snapshot> {
        let naming = name.map_or(Naming::ByTime(""), Naming::Exactly);
        let snapshot = self.take(naming, kind, now, |_| Ok(()))?;
        self.checkpointer.fsync().map(|()| snapshot)
    }

    /// `then` is done in the same transaction.
    fn take(
        &self,
        naming: Naming,
        kind: Kind,
        now: Time,
        then: impl Fn(&mut Txn) -> Result<()>,
    ) -> Result<Snapshot> {
        self.require_feature()?;
        // Otherwise the snapshot would keep the blocks of files that have just been deleted.
        self.reaper.wait_for_releases();
        self.reaper.reap_all();

        // The drives are waited for here, so that little is left to append under the lock.
        self.store.ensure_writable()?;
        self.write_behind.flush_all()?;
        self.transactions.run(Demand::Snapshot, |txn| {
            let new = names::new_snapshot(txn.catalog(), naming, kind, now)?;
            let snapshot = txn.catalog_mut().add(new)?;
            then(txn)?;
            txn.require_storable().map(|()| snapshot)
        })
    }

    fn require_feature(&self) -> Result<()> {
        match self.store.features().has(Feature::Snapshots) {
            true => Ok(()),
            false => Err(Error::Refused(
                "this pool has the format of an older release, without snapshots; run `peelfs upgrade`".to_owned(),
            )),
        }
    }

    /// The oldest comes first.
    pub fn list(&self) -> Result<Vec<Snapshot>> {
        self.transactions.read(|state| state.catalog().list(0, usize::MAX))
    }

    pub fn named(&self, name: &str) -> Result<Snapshot> {
        self.require_feature()?;
        self.transactions.read(|state| names::find(state.catalog(), name))
    }

    /// Like [`Snapshots::list`], with the bytes of file data that deleting each one alone would
    /// free, or why that cannot be told.
    pub fn list_with_space(&self) -> Result<Vec<(Snapshot, Result<u64>)>> {
        let (all, last_number) = self
            .transactions
            .read(|state| Ok((state.catalog().all()?, state.counters().snapshots().last_number)))?;

        let listed = all.iter().enumerate().filter(|(_, snapshot)| snapshot.kind != Kind::Undo);
        let with_space = listed.map(|(index, snapshot)| {
            let before = index.checked_sub(1).map(|before| all[before].horizon);
            let end = all.get(index + 1).map_or(last_number + 1, Snapshot::number);
            (
                snapshot.clone(),
                space::freed_by(&self.transactions, snapshot.number(), (before, end)),
            )
        });
        Ok(with_space.collect())
    }

    /// Deletes all of these snapshots, or none. Requests for their files fail from then on.
    /// [`Snapshots::free_deleted`] gives their space back.
    pub fn delete(&self, snapshots: &[Snapshot]) -> Result<()> {
        self.transactions.run_even_if_restoring(Demand::Shrink, |txn| {
            for snapshot in snapshots {
                txn.catalog().get(snapshot.number())?;
                if txn.counters().snapshots().restoring == Some(snapshot.horizon) {
                    return Err(Error::Refused(format!(
                        "the rollback to {} is unfinished, so that snapshot has to stay",
                        word(&snapshot.name)
                    )));
                }
            }
            txn.catalog_mut().remove(snapshots)
        })?;
        self.checkpointer.fsync()
    }

    /// Deletes every snapshot, even if the list of them is damaged.
    pub fn delete_all(&self) -> Result<()> {
        if self.transactions.peek().counters().snapshots().latest.is_some() {
            self.transactions.run(Demand::Shrink, |txn| txn.catalog_mut().remove_all())?;
        }
        self.checkpointer.fsync()
    }

    /// Frees what only deleted snapshots held. If this fails, upkeep goes on with it later.
    pub fn free_deleted(&self) -> Result<()> {
        self.expirer.expire_all()?;
        self.checkpointer.checkpoint_and_delete()?;

        // There may be space now for what had to wait.
        self.resume_restoring();
        self.reaper.reap_all();
        Ok(())
    }

    /// The bytes of file data that deleting snapshots has freed since the pool was opened.
    pub fn bytes_freed(&self) -> u64 {
        self.expirer.bytes_freed()
    }

    /// The paths that differ, in order. `new` is `None` for the live files.
    pub fn diff(
        &self,
        old: &Snapshot,
        new: Option<&Snapshot>,
    ) -> Result<Vec<(PathBuf, Difference)>> {
        new.map_or(Ok(()), |new| require_in_order(old, new))?;
        diff(&self.transactions, old, new)
    }

    /// Makes the live files those of a snapshot. Returns the snapshot that it has first taken of them.
    pub fn rollback(&self, target: &Snapshot, now: Time) -> Result<Snapshot> {
        let _rewriting = self.rewriting.lock();
        self.require_nothing_unfinished()?;

        // A small rollback may use a little of the reserve, as a rename does.
        let needed = restore::rehearse(&self.transactions, target.horizon)?;
        let space = self.space.unclaimed();
        if needed * space.tree_cost > self.space.report().available + space.segment / 4 {
            return Err(Error::NoSpace);
        }

        let begin = |txn: &mut Txn| {
            txn.catalog().get(target.number())?;
            txn.catalog_mut().set_restoring(Some(target.horizon));
            Ok(())
        };
        let replaced = self.take(Naming::ByTime("before-rollback-"), Kind::Manual, now, begin)?;
        self.finish_restoring(target.horizon).map(|()| replaced)
    }

    /// Writes a snapshot as a stream, or only its changes since `base`.
    pub fn send(
        &self,
        snapshot: &Snapshot,
        base: Option<&Snapshot>,
        out: &mut dyn Write,
    ) -> Result<()> {
        base.map_or(Ok(()), |base| require_in_order(base, snapshot))?;
        let numbers = || base.into_iter().chain([snapshot]).map(Snapshot::number);
        self.sending.lock().extend(numbers());

        let sent = send((&self.transactions, &self.reader), snapshot, base, out);
        let mut sending = self.sending.lock();
        for number in numbers() {
            let index = sending.iter().position(|&other| other == number);
            sending.swap_remove(index.expect("it was entered above"));
        }
        sent
    }

    /// Whether deleting a snapshot would break a stream that is being sent.
    pub fn is_being_sent(&self, snapshot: &Snapshot) -> bool {
        self.sending.lock().contains(&snapshot.number())
    }

    /// Makes the live files those of a stream, and returns the snapshot of them. On failure the
    /// files are as they were, unless it is only the last commit that fails.
    pub fn receive(&self, input: &mut dyn Read) -> Result<Snapshot> {
        let _rewriting = self.rewriting.lock();
        self.require_feature()?;
        self.require_nothing_unfinished()?;
        self.reaper.reap_all();

        let receiver = Receiver::open((&self.transactions, &self.write_behind), input)?;
        let received = receiver.receive().inspect_err(|_| self.try_to_finish_restoring())?;
        self.tidy_up().map(|()| received)
    }

    /// Goes on with a rollback, or with undoing a `receive`, if one is unfinished. If that fails,
    /// the files stay readable but take no changes.
    pub(in crate::fs) fn resume_restoring(&self) {
        if let Some(_rewriting) = self.rewriting.try_lock().filter(|_| !self.store.is_read_only()) {
            self.try_to_finish_restoring();
        }
    }

    fn restoring(&self) -> Option<Horizon> {
        self.transactions.peek().counters().snapshots().restoring
    }

    fn require_nothing_unfinished(&self) -> Result<()> {
        self.store.ensure_writable()?;
        self.restoring().map_or(Ok(()), |target| self.finish_restoring(target))
    }

    fn try_to_finish_restoring(&self) {
        if let Some(Err(error)) = self.restoring().map(|target| self.finish_restoring(target)) {
            tracing::warn!("cannot finish putting the files back as they were: {error}");
        }
    }

    fn finish_restoring(&self, target: Horizon) -> Result<()> {
        restore::finish(&self.transactions, target)?;

        self.reaper.queue_stored_orphans();
        self.tidy_up()
    }

    /// Frees what a rewrite of the live keys has left over, as far as it can, and commits.
    fn tidy_up(&self) -> Result<()> {
        self.reaper.reap_all();
        drop(self.expirer.expire_all());
        self.checkpointer.checkpoint_and_delete()
    }
}

fn require_in_order(old: &Snapshot, new: &Snapshot) -> Result<()> {
    if old.number() <= new.number() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "{} was taken after {}; give the older snapshot first",
        word(&old.name),
        word(&new.name)
    )))
}
