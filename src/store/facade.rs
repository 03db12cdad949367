//! The store as the layers above see it. This file makes one; the submodules delegate to its parts.

mod blocks;
mod drives;
mod placement;

use std::sync::Arc;

use super::cache::CacheDrives;
use super::commit::{Access, Committer, Recovery, choose_record, create_pool};
use super::crypto::{KeyKind, Passphrase, Sealing, Unlock};
use super::error::{Error, Result};
use super::format::{Author, Choices, Record};
use super::members::{
    ConfiguredPath, Discovery, FirstSurvey, Membership, ProbeResult, ProbedDrive, Roster, probe,
};
use super::read::StripeReader;
use super::repair::Repairer;
use super::reshape::{Enlister, Reshaper};
use super::segments::{SegmentTable, Table};
use super::space::Allocator;
use super::status::HealthReporter;
use super::tuning::Tuning;
use super::write::LogWriter;
use crate::drive::{Peers, PoolId, Prober, Volume, check_descriptors};
use crate::sync::Mutex;
use crate::wire::Malformed;

pub struct Store {
    pool: PoolId,
    tuning: Arc<Tuning>,
    peers: Arc<Peers>,
    /// What the chosen record held for the layer above, until that layer takes it.
    opening_root: Mutex<Vec<u8>>,
    sealing: Arc<Sealing>,
    segments: Arc<SegmentTable>,
    members: Arc<Membership>,
    discovery: Arc<Discovery>,
    allocator: Arc<Allocator>,
    log: Arc<LogWriter>,
    caches: Arc<CacheDrives>,
    reader: Arc<StripeReader>,
    committer: Arc<Committer>,
    repairer: Repairer,
    reporter: HealthReporter,
    reshaper: Reshaper,
}

impl Store {
    /// Makes an empty pool of blank directories. On failure they are blank again. With any `keys`,
    /// it is encrypted.
    pub fn create(
        volumes: Vec<Arc<dyn Volume>>,
        choices: Choices,
        keys: &[(KeyKind, &Passphrase)],
        tuning: &Tuning,
    ) -> Result<PoolId> {
        create_pool(volumes, choices, keys, tuning)
    }

    /// Opens a pool at the newest state that its drives hold. Nothing is written unless `unlock` fits it.
    pub fn open(
        volumes: Vec<Arc<dyn Volume>>,
        pool: PoolId,
        access: Access,
        unlock: Unlock,
        tuning: Tuning,
    ) -> Result<Arc<Self>> {
        check_descriptors(volumes.len()).map_err(Error::Shortage)?;
        let peers = Peers::new(tuning.timeout);
        let probers: Vec<_> = volumes.into_iter().map(|v| Prober::new(v, &peers)).collect();

        let first = FirstSurvey { most_files: tuning.files_surveyed_first, ..Default::default() };
        let (mut paths, mut found) = (Vec::new(), Vec::new());
        for (probed, prober) in probe(&probers, pool, &peers, &first).into_iter().zip(probers) {
            let result = probed.map(|probed| found.push(probed)).err();
            paths.push(ConfiguredPath::new(prober, result.unwrap_or(ProbeResult::Nothing)));
        }

        let drives: Vec<_> = found.iter().map(|probed| probed.drive.clone()).collect();
        let opened = choose_record(&found, &paths).and_then(|record| {
            let mut rng = tuning.rng();
            let epoch = next_epoch(&record, &found)?;
            let sealed = (record.settings.key_slots.as_ref(), &record.root[..]);
            let sealing = Sealing::open(pool, sealed, unlock, epoch)?;
            let author = Author { epoch: sealing.epoch().unwrap_or(epoch), salt: rng.u32(..) };
            let store =
                Self::assemble((pool, &record, author), sealing, tuning, peers, paths, rng.fork());
            store.recovery().run(record, found, access, rng.u64(..))?;
            Ok(Arc::new(store))
        });
        opened.inspect_err(|_| drives.iter().for_each(|drive| drive.release()))
    }

    /// Lets go of every drive. It commits nothing.
    pub fn close(&self) {
        let drives = self.members.edit().close();
        drives.iter().for_each(|drive| drive.release());
        self.caches.close();
    }

    pub fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    /// The root of the record that the pool was opened at. It is empty for a new or a locked pool.
    pub fn take_root(&self) -> Vec<u8> {
        std::mem::take(&mut self.opening_root.lock())
    }

    /// Makes the parts, as `record` describes them. No drive is attached yet.
    fn assemble(
        mount @ (pool, record, author): (PoolId, &Record, Author),
        sealing: Sealing,
        tuning: Tuning,
        peers: Arc<Peers>,
        paths: Vec<ConfiguredPath>,
        rng: fastrand::Rng,
    ) -> Self {
        let (tuning, sealing) = (Arc::new(tuning), Arc::new(sealing));
        let segments = Arc::new(SegmentTable::new(Table::from_record(record, author)));
        let members = Arc::new(Membership::new(Roster::from_record(record, paths)));
        let (t, m, s) = (|| tuning.clone(), || members.clone(), || segments.clone());

        let discovery = Arc::new(Discovery::new(pool, t(), peers.clone(), m(), s()));
        let allocator = Arc::new(Allocator::new(t(), peers.clone(), m(), s()));
        let (d, a) = (|| discovery.clone(), || allocator.clone());
        let log = Arc::new(LogWriter::new(pool, t(), m(), s(), d(), a(), sealing.clone()));
        let caches = Arc::new(CacheDrives::new(pool, t(), (m(), s()), sealing.clone()));
        let reader = Arc::new(StripeReader::new(
            pool,
            &tuning,
            m(),
            s(),
            d(),
            log.unsynced().clone(),
            (sealing.clone(), caches.clone()),
        ));
        let committer = Arc::new(Committer::new(mount, t(), m(), s(), d(), log.clone()));
        let enlister = Enlister::new(pool, peers.clone(), rng);

        Self {
            repairer: Repairer::new(pool, t(), m(), s(), reader.clone(), committer.clone()),
            reporter: HealthReporter::new(pool, m(), s(), a(), committer.clone()),
            reshaper: Reshaper::new(
                t(),
                m(),
                s(),
                d(),
                a(),
                log.clone(),
                committer.clone(),
                enlister,
            ),
            opening_root: Mutex::leaf(sealing.opening_root(&record.root)),
            pool,
            sealing,
            caches,
            tuning,
            peers,
            segments,
            members,
            discovery,
            allocator,
            log,
            reader,
            committer,
        }
    }

    fn recovery(&self) -> Recovery<'_> {
        let Self { members, segments, log, reader, committer, .. } = self;
        Recovery { members, segments, log, reader, committer }
    }
}

/// An epoch above any that the drives have seen, even in a record that was torn.
fn next_epoch(record: &Record, found: &[ProbedDrive]) -> Result<u32> {
    let seen = found.iter().map(|probed| probed.records.files.highest_epoch());
    let highest = seen.fold(record.history.stamp.epoch, u32::max);
    Ok(highest.checked_add(1).ok_or(Malformed("commit record"))?)
}
