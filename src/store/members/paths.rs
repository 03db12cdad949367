//! The paths that the pool was opened with, and what was last found at each.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::clock;
use crate::drive::Prober;

/// The wait before a faulty path is probed again doubles at most this many times.
const MOST_DOUBLINGS: u32 = 6;

/// What was found at a path whose drive is not in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProbeResult {
    Nothing,
    /// A directory without a label.
    Blank,
    /// A drive that must not be used, for this reason.
    Foreign(String),
    /// A drive that cannot be used just now, for this reason.
    Faulty(String),
    /// The probe could not tell, for a reason that says nothing against the drive.
    Unexamined(String),
}

impl ProbeResult {
    /// Whether a drive of the pool may be there, so that the path is worth probing again.
    pub fn is_inconclusive(&self) -> bool {
        matches!(self, Self::Faulty(_) | Self::Unexamined(_))
    }
}

/// Why paths are being probed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// Nothing depends on it, so drives that keep coming and going are left alone.
    Routine,
    /// Something has just failed for want of drives.
    Urgent,
    /// The user asked, so every path is probed.
    Asked,
}

/// A path is probed in full only when its fingerprint has changed or a retry is due, since that
/// reads files and would keep a sleeping disk awake.
pub struct ConfiguredPath {
    prober: Arc<Prober>,
    result: ProbeResult,
    /// The path's fingerprint when it was last probed in full.
    probed_fingerprint: Option<u64>,
    last_fingerprint: Option<u64>,
    /// When to probe it again although its fingerprint has not changed.
    retry_at: Option<Instant>,
    /// How many probes in a row were inconclusive.
    failures: u32,
}

impl ConfiguredPath {
    pub fn new(prober: Arc<Prober>, result: ProbeResult) -> Self {
        Self {
            prober,
            result,
            probed_fingerprint: None,
            last_fingerprint: None,
            retry_at: None,
            failures: 0,
        }
    }

    pub fn path(&self) -> &Path {
        self.prober.path()
    }

    pub fn prober(&self) -> &Arc<Prober> {
        &self.prober
    }

    pub fn result(&self) -> &ProbeResult {
        &self.result
    }

    /// Notes what opening the pool found here.
    pub fn set_result(&mut self, result: ProbeResult) {
        self.result = result;
    }

    /// Notes what a later probe found, and when to try again. `retry` is the shortest wait.
    pub(super) fn finish_probe(&mut self, result: ProbeResult, retry: Duration) {
        self.failures = if result.is_inconclusive() { self.failures + 1 } else { 0 };
        self.retry_at = result.is_inconclusive().then(|| clock::now() + self.backoff(retry));
        self.result = result;
    }

    /// Notes a fingerprint, and returns whether it is the same as the last one.
    pub(super) fn note_fingerprint(&mut self, fingerprint: u64) -> bool {
        self.last_fingerprint.replace(fingerprint) == Some(fingerprint)
    }

    pub(super) fn has_changed_since_probe(&self) -> bool {
        self.probed_fingerprint != self.last_fingerprint
    }

    /// An urgent probe does not wait out the back-off, but only its first step.
    pub(super) fn is_retry_due(&self, urgency: Urgency, retry: Duration) -> bool {
        let early = match urgency {
            Urgency::Urgent => self.backoff(retry) - retry,
            Urgency::Routine | Urgency::Asked => Duration::ZERO,
        };
        self.retry_at.is_some_and(|at| at <= clock::now() + early)
    }

    pub(super) fn begin_probe(&mut self) {
        self.probed_fingerprint = self.last_fingerprint;
    }

    /// Has the path probed anew, whatever its fingerprint, since the drive that was here has left.
    pub(super) fn forget_fingerprints(&mut self) {
        (self.probed_fingerprint, self.last_fingerprint) = (None, None);
    }

    /// Has the path probed after `retry`, since the drive here has begun to fail.
    pub(super) fn schedule_first_retry(&mut self, retry: Duration) {
        if self.retry_at.is_none() && self.result == ProbeResult::Nothing {
            self.retry_at = Some(clock::now() + retry);
        }
    }

    fn backoff(&self, retry: Duration) -> Duration {
        retry * (1 << self.failures.saturating_sub(1).min(MOST_DOUBLINGS))
    }
}
