//! The state of a simulated drive, and the things that a test can do to it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::arm::Arm;
use super::fault::{Fault, Quirks};
use super::file::{BadSector, File};
use super::truth::Truth;
use crate::clock;
use crate::drive::buffer::PAGE;
use crate::drive::label::Label;

const REPORT_EVERY: Duration = Duration::from_secs(30);
/// Seconds that a bad sector takes to fail: less than a late read, the time-out, and more.
const DELAYS: [u64; 6] = [0, 0, 0, 3, 10, 40];

/// Everything that is on a drive.
#[derive(Clone, Default)]
pub struct Image {
    pub(super) label: Option<Label>,
    pub(super) label_damaged: bool,
    pub(super) files: BTreeMap<String, File>,
    /// Files that only take up space, with their lengths.
    pub(super) allocated: BTreeMap<String, u64>,
    pub(super) removed: BTreeMap<String, Vec<u8>>,
}

impl Image {
    /// A drive with these files, by their names below `peelfs/`.
    pub fn of(label: Label, files: impl Iterator<Item = (String, Vec<u8>)>) -> Self {
        let files = files.map(|(name, bytes)| (name, File::durable(bytes))).collect();
        Self { label: Some(label), files, ..Self::default() }
    }
}

pub struct Platter {
    pub(super) image: Image,
    pub(super) size: u64,
    pub(super) rng: Rng,
    pub(super) fault: Option<Fault>,
    /// A fault that begins after this many more calls.
    armed: Option<(u64, Fault)>,
    /// Rises when the drive leaves or changes behind the pool's back.
    pub(super) attachment: u64,
    /// The bytes that other programs have taken.
    others: u64,
    /// When the free space was last counted, and what it was.
    pub(super) report: Option<(Instant, u64)>,
    /// The times during which a slow call keeps all others waiting.
    busy: Vec<Range<Instant>>,
    pub(super) short_until: Option<Instant>,
    pub arm: Arm,
    pub quirks: Quirks,
    pub truth: Truth,
    /// Something has been done to it for which it may be blamed.
    pub is_at_fault: bool,
    /// A planted bug, for showing that the simulator finds it.
    pub skip_column_syncs: bool,
    /// Its folders give `EIO`, although the files in them can be opened.
    pub unlistable: bool,
}

impl Platter {
    pub(super) fn new(size: u64, seed: u64) -> Self {
        Self {
            image: Image::default(),
            size,
            rng: Rng::with_seed(seed),
            fault: None,
            armed: None,
            attachment: 0,
            others: 0,
            report: None,
            busy: Vec::new(),
            short_until: None,
            arm: Arm::default(),
            quirks: Quirks::default(),
            truth: Truth::default(),
            is_at_fault: false,
            skip_column_syncs: false,
            unlistable: false,
        }
    }

    pub(super) fn as_known(&self) -> Option<Self> {
        if matches!(self.fault, Some(Fault::Leave { .. } | Fault::Dead)) {
            return None;
        }
        let files = self.truth.as_known(&self.image.files);
        let image = Image { label: Some(self.image.label?), files, ..Image::default() };
        Some(Self { image, ..Self::new(self.size, 0) })
    }

    pub(super) fn after_power_cut(&self, seed: u64) -> Self {
        let mut copy = Self { image: self.image(), ..Self::new(self.size, seed) };
        copy.cut();
        copy
    }

    /// Loses what a power cut may lose.
    pub fn cut(&mut self) {
        let (image, rng) = (&mut self.image, &mut self.rng);
        let files = std::mem::take(&mut image.files).into_iter();
        image.files = files.filter_map(|(name, file)| Some((name, file.after_cut(rng)?))).collect();
        for (name, bytes) in std::mem::take(&mut image.removed).into_iter().filter(|_| rng.bool()) {
            image.files.entry(name).or_insert(File::durable(bytes));
        }
        self.report = None;
        self.attachment += 1;
    }

    /// Begins a fault after some more calls.
    pub fn arm(&mut self, calls: u64, fault: Fault) {
        self.armed = Some((calls, fault));
        if calls == 0 {
            self.count_call();
        }
    }

    /// Counts one call towards the armed fault, and begins the fault if it is due.
    pub(super) fn count_call(&mut self) {
        match &mut self.armed {
            Some((0, fault)) => {
                let fault = *fault;
                self.armed = None;
                self.begin(fault);
            }
            Some((calls, _)) => *calls -= 1,
            None => {}
        }
    }

    fn begin(&mut self, fault: Fault) {
        self.is_at_fault |=
            !matches!(fault, Fault::Leave { .. } | Fault::Full | Fault::Shortage(_));
        match fault {
            Fault::Full => return self.others += self.free(),
            Fault::Hang(time) => return self.busy.push(clock::now()..clock::now() + time),
            Fault::Shortage(time) => return self.short_until = Some(clock::now() + time),
            _ => {}
        }

        let attachment = self.attachment;
        if matches!(fault, Fault::Leave { yanked: true } | Fault::Dead) {
            self.cut();
        }
        let moved = matches!(fault, Fault::Leave { .. }) || self.fault == Some(Fault::Dead);
        self.attachment = attachment + u64::from(moved);
        self.fault = Some(fault);
    }

    /// Has another program take the free space, and all that is freed later.
    pub fn take_all_space_for_good(&mut self) {
        self.others = self.size;
    }

    /// Ends any fault. Damage that has been done stays.
    pub fn recover(&mut self) {
        // A drive that lost its cache has been through a reset, which ends every open handle.
        self.attachment += u64::from(self.fault == Some(Fault::Dead));
        (self.fault, self.armed, self.short_until) = (None, None, None);
        if std::mem::take(&mut self.others) > 0 {
            self.report = None;
        }
    }

    /// Whether it is working, and no fault is about to begin.
    pub fn is_calm(&self) -> bool {
        let is_over = |end: Instant| end <= clock::now();
        (self.fault.is_none() && self.armed.is_none() && self.others == 0)
            && self.short_until.is_none_or(is_over)
            && self.busy.iter().all(|busy| is_over(busy.end))
    }

    /// Whether another program has filled it, whatever free space it reports.
    pub fn is_crowded(&self) -> bool {
        self.others > 0
    }

    pub fn has_left(&self) -> bool {
        matches!(self.fault, Some(Fault::Leave { .. })) && self.armed.is_none()
    }

    /// Has a call keep the drive busy for `time`, after the slow call that it is in, if any. Returns
    /// how long the call takes in all.
    pub(super) fn occupy(&mut self, time: Duration) -> Duration {
        let now = clock::now();
        let start = self.busy.iter().find(|busy| busy.contains(&now)).map_or(now, |busy| busy.end);
        if !time.is_zero() {
            self.busy.push(start..start + time);
        }
        start + time - now
    }

    /// Damages a file that `wanted` accepts, or now and then the label.
    pub fn rot(&mut self, wanted: impl Fn(&str) -> bool) {
        self.is_at_fault = true;
        let rng = &mut self.rng;
        let names =
            self.image.files.iter().filter(|(name, file)| wanted(name) && !file.bytes.is_empty());
        let names: Vec<_> = names.map(|(name, _)| name.clone()).collect();
        let Some(name) = rng.choice(names).filter(|_| rng.u8(..16) > 0) else {
            self.image.label_damaged = true;
            return;
        };
        let Some(file) = self.image.files.get_mut(&name) else {
            return;
        };
        file.sync();
        let at = rng.usize(..file.bytes.len()) >> [0, 0, 6][rng.usize(..3)];
        match rng.u8(..8) {
            0 => return drop(self.image.files.remove(&name)),
            1 => {
                file.bytes.truncate(at);
                file.bad.retain(|&page, _| page < at / PAGE);
            }
            2 | 4 => {
                let delay = Duration::from_secs(DELAYS[rng.usize(..DELAYS.len())]);
                let is_lasting = name.contains('/') && rng.u8(..4) == 0;
                let count = if delay.is_zero() && rng.u8(..8) == 0 { 10 } else { 1 };
                let pages = at / PAGE..at / PAGE + count;
                file.bad.extend(
                    pages
                        .clone()
                        .map(|page| (page, BadSector { delay, is_lasting, failures: None })),
                );
                self.truth.forget(&name, pages);
            }
            3 => file.bytes[at..].fill(0),
            _ => file.bytes[at] ^= 1 << rng.u8(..8),
        }
        file.synced = Some(file.bytes.clone());
    }

    pub fn image(&self) -> Image {
        self.image.clone()
    }

    /// Puts an old image back, or with the default one, wipes the drive.
    pub fn restore(&mut self, image: Image) {
        self.image = image;
        self.is_at_fault = true;
        self.cut();
    }

    pub(super) fn wipe(&mut self) {
        (self.image, self.truth) = Default::default();
    }

    /// The bytes of its column files.
    /// Every file, with its name.
    pub fn files(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.image.files.iter().map(|(name, file)| (&name[..], &file.bytes[..]))
    }

    pub fn column_bytes(&self) -> u64 {
        let columns = self.image.files.iter().filter(|(name, _)| name.contains('/'));
        columns.map(|(_, file)| file.bytes.len() as u64).sum()
    }

    /// Flips a bit where some bytes last stand in each file, and returns in how many files.
    pub fn spoil(&mut self, bytes: &[u8]) -> usize {
        self.is_at_fault = true;
        let files = self.image.files.values_mut();
        let spoilt = files.filter_map(|file| {
            let at = file.bytes.windows(bytes.len()).rposition(|window| window == bytes)?;
            file.bytes[at] ^= 1;
            file.synced = Some(file.bytes.clone());
            Some(())
        });
        spoilt.count()
    }

    pub fn file(&mut self, name: &str) -> &mut Vec<u8> {
        &mut self.image.files.get_mut(name).expect("no such file").bytes
    }

    /// Flips a bit at the end of each column file.
    pub fn spoil_every_column(&mut self) {
        self.is_at_fault = true;
        for (_, file) in self.image.files.iter_mut().filter(|(name, _)| name.contains('/')) {
            file.bytes.last_mut().into_iter().for_each(|byte| *byte ^= 1);
            file.synced = Some(file.bytes.clone());
        }
    }

    /// Makes the page where some bytes first stand a bad sector. Returns whether there is one.
    pub fn wear_out(&mut self, bytes: &[u8], sector: BadSector) -> bool {
        let worn = self.image.files.values_mut().find_map(|file| {
            let at = file.bytes.windows(bytes.len()).position(|window| window == bytes)?;
            Some(file.bad.insert(at / PAGE, sector))
        });
        self.is_at_fault |= worn.is_some();
        worn.is_some()
    }

    /// The pages, of a file's first `len` bytes, that are wrong; each with whether it has been met.
    pub fn damage(&self, name: &str, len: u64) -> Vec<(usize, bool)> {
        self.truth.damage(name, self.image.files.get(name), len as usize)
    }

    pub(super) fn free(&self) -> u64 {
        let files = self.image.files.values().map(|file| file.bytes.len() as u64);
        let used: u64 = files.chain(self.image.allocated.values().copied()).sum();
        self.size.saturating_sub(used + self.others)
    }

    pub(super) fn reported_free(&mut self) -> u64 {
        let is_late = self.quirks.reports_late;
        self.report.take_if(|(at, _)| !is_late || clock::since(*at) >= REPORT_EVERY);
        let free = self.free();
        self.report.get_or_insert((clock::now(), free)).1
    }

    pub(super) fn free_inodes(&self) -> Option<u64> {
        let used = self.image.files.len() + self.image.allocated.len();
        self.quirks.inodes.map(|inodes| inodes.saturating_sub(used as u64))
    }
}
