//! Simulated drives with a pool on them.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::clock;
use crate::drive::sim::{Disk, Fault, Power};
use crate::drive::{PoolId, Volume};
use crate::fs::{self, Fs};
use crate::store::{
    Access, Choices, Compression, FileLayout, KeyCost, KeyKind, Passphrase, Policy, Store, Tuning,
    Unlock, crypto_watch,
};

/// Enough for the largest writes that the simulator makes.
pub const BALLAST: u64 = 640 << 10;

pub struct Rig {
    pub disks: Vec<Arc<Disk>>,
    /// Only [`Rig::open_cached`] uses it.
    pub cache: Option<Arc<Disk>>,
    pub power: Arc<Mutex<Power>>,
    pub pool: PoolId,
    pub tuning: Tuning,
    /// What it is opened with.
    pub unlock: Unlock,
    pub rng: fastrand::Rng,
    /// How many disks have been made.
    made: usize,
}

pub fn passphrase(words: &str) -> Passphrase {
    Passphrase::new(words.as_bytes()).expect("it is not empty")
}

/// What a pool does to its data: how it compresses, and the key if it encrypts.
pub type Transforms = (Compression, Option<Passphrase>);

/// The pools of half of the seeds are encrypted, and three in five compress.
pub fn transforms_for(seed: u64) -> Transforms {
    let compression = if seed % 5 < 3 { Compression::USUAL } else { Compression::None };
    (compression, (seed % 2 == 1).then(|| passphrase("simulated")))
}

impl Rig {
    /// Every size is tiny, so that a few operations fill stripes, segments and nodes. The times are
    /// those of production, on a simulated clock.
    pub fn new(seed: u64, sizes: &[u64], policy: Policy) -> Self {
        Self::with_key(seed, sizes, policy, None)
    }

    /// With a key, the pool is encrypted.
    pub fn with_key(seed: u64, sizes: &[u64], policy: Policy, key: Option<Passphrase>) -> Self {
        Self::with_transforms(seed, sizes, policy, (Compression::None, key))
    }

    pub fn with_transforms(seed: u64, sizes: &[u64], policy: Policy, how: Transforms) -> Self {
        Self::with_layout(seed, sizes, (policy, FileLayout::Striped), how)
    }

    pub fn with_layout(
        seed: u64,
        sizes: &[u64],
        shape: (Policy, FileLayout),
        how: Transforms,
    ) -> Self {
        clock::simulated::start();
        crypto_watch::start(seed);
        Self::build(seed, sizes, shape, how)
    }

    /// For a second pool, which must not disturb the timers of the first.
    pub fn on_running_clock(seed: u64, sizes: &[u64], policy: Policy, how: Transforms) -> Self {
        Self::build(seed, sizes, (policy, FileLayout::Striped), how)
    }

    fn build(
        seed: u64,
        sizes: &[u64],
        (policy, file_layout): (Policy, FileLayout),
        (compression, key): Transforms,
    ) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let stripe_pages = rng.u32(2..=6);
        let column = u64::from(stripe_pages * rng.u32(2..=4)) << 12;
        let tuning = Tuning {
            node_cache: [0, 8 << 10, 1 << 20][rng.usize(..3)],
            read_cache: [0, 256 << 10, 1 << 20][rng.usize(..3)],
            seed: Some(rng.u64(..)),
            stripe_pages,
            column_bytes: (column, column),
            slack: 32 << 10,
            ballast_bytes: (BALLAST, BALLAST),
            table_changes: rng.usize(2..16),
            record_file_bytes: 64 << 10,
            unsynced_bytes: [32 << 10, 1 << 20][rng.usize(..2)],
            node_bytes: rng.usize(100..1000),
            carried_bytes: [0, 4 << 10, 32 << 10][rng.usize(..3)],
            frame_bytes: [1000, 4 << 10, 16 << 10][(seed % 7 % 3) as usize],
            small_file_bytes: 20_000,
            key_cost: KeyCost::LEAST,
            ..Tuning::default()
        };
        let mut rig = Self {
            disks: Vec::new(),
            cache: None,
            power: Arc::default(),
            pool: PoolId([0; 16]),
            tuning,
            unlock: key.clone().map_or(Unlock::Unencrypted, Unlock::With),
            rng,
            made: 0,
        };
        sizes.iter().for_each(|&size| drop(rig.add_disk(size)));
        let keys = Vec::from_iter(key.as_ref().map(|key| (KeyKind::Passphrase, key)));
        let choices = Choices { policy, compression, file_layout };
        rig.pool = Store::create(rig.volumes(), choices, &keys, &rig.tuning)
            .expect("cannot create the pool");
        rig
    }

    /// Large drives with the automatic code.
    pub fn plain(seed: u64, drives: usize, tolerate: usize) -> Self {
        Self::new(seed, &vec![64 << 20; drives], Policy::Auto { tolerate })
    }

    pub fn add_disk(&mut self, size: u64) -> Arc<Disk> {
        let disk =
            Disk::new(format!("/disk{}", self.made).into(), size, self.rng.u64(..), &self.power);
        self.made += 1;
        self.disks.push(disk.clone());
        disk
    }

    /// Makes the blank disk that is to be the cache drive.
    pub fn make_cache(&mut self, size: u64) -> Arc<Disk> {
        self.cache.insert(Disk::new("/cache".into(), size, size, &self.power)).clone()
    }

    /// The disks, and the cache drive if there is one.
    pub fn all_disks(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.iter().chain(&self.cache)
    }

    fn volumes(&self) -> Vec<Arc<dyn Volume>> {
        self.disks.iter().map(|disk| disk.clone() as _).collect()
    }

    pub fn open_store(&mut self, access: Access) -> crate::store::Result<Arc<Store>> {
        self.tuning.seed = Some(self.rng.u64(..));
        Store::open(self.volumes(), self.pool, access, self.unlock.clone(), self.tuning.clone())
    }

    pub fn open(&mut self, access: Access) -> fs::Result<Arc<Fs>> {
        Fs::open(self.open_store(access)?)
    }

    /// Opens it as a mount does, with the cache drive.
    pub fn open_cached(&mut self, access: Access) -> fs::Result<Arc<Fs>> {
        let store = self.open_store(access)?;
        self.cache.iter().for_each(|cache| store.caches().open(cache.clone()));
        Fs::open(store)
    }

    pub fn is_encrypted(&self) -> bool {
        matches!(self.unlock, Unlock::With(_))
    }

    /// Opens it once with something other than its usual key.
    pub fn open_with(&mut self, access: Access, unlock: Unlock) -> fs::Result<Arc<Fs>> {
        let usual = std::mem::replace(&mut self.unlock, unlock);
        let opened = self.open(access);
        self.unlock = usual;
        opened
    }

    /// Has exactly these disks at their paths.
    pub fn connect(&self, present: &[usize]) {
        for (index, disk) in self.disks.iter().enumerate() {
            match present.contains(&index) {
                true => disk.platter().recover(),
                false => disk.platter().arm(0, Fault::Leave { yanked: false }),
            }
        }
    }
}
