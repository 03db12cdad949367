//! Telling the user of each change in a pool's health, once.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::events::{self, Event, Kind};
use super::hazards::Locations;
use super::hook::Hook;
use crate::config::Config;
use crate::failure::Result;
use crate::store::{Health, Store};
use crate::sync::{Mutex, Rank};
use crate::upkeep::Upkeep;

/// A rotten drive yields damage all the time, so its damage is reported once in this long.
const DAMAGE_INTERVAL: Duration = Duration::from_secs(60);

/// Sends events to the log and to the hook.
///
/// The store's health is read, compared and remembered under one lock. So however many threads
/// report, each change is reported once, and in order.
pub struct Reporter {
    hook: Hook,
    locations: Locations,
    reported: Mutex<Reported>,
}

struct Reported {
    /// The health as of the last report. `None` once reporting has stopped.
    health: Option<Health>,
    damage: DamageLimiter,
}

impl Reporter {
    /// `health` is what the first report will be compared with.
    pub fn start(config: &Config, mountpoint: Option<&Path>, health: Health) -> Result<Reporter> {
        let reported = Reported { health: Some(health), damage: DamageLimiter::default() };
        Ok(Reporter {
            hook: Hook::start(config, mountpoint)?,
            locations: Locations::default(),
            reported: Mutex::new(Rank::Report, reported),
        })
    }

    /// Where the present drives are. Each report brings this up to date.
    pub fn locations(&self) -> &Locations {
        &self.locations
    }

    /// Reports a pool that is not healthy when it is mounted.
    pub fn report_mount(&self, health: &Health) {
        if let Some(event) = events::at_mount(health) {
            self.send(event, health);
        }
    }

    /// Reports what has changed since the last call, and the jobs that have ended.
    pub fn report_changes(&self, store: &Store, upkeep: &Upkeep) {
        let mut reported = self.reported.lock();
        let Some(before) = reported.health.take() else { return };

        let health = store.health();
        let ended = upkeep.take_ended().into_iter().map(Event::from);
        for event in events::between(&before, &health).into_iter().chain(ended) {
            if reported.damage.admit(&event) {
                self.send(event, &health);
            }
        }

        self.locations.update(&health);
        reported.health = Some(health);
    }

    /// Reports nothing from here on. A closing pool releases its drives, which is not an event.
    pub fn stop(&self) {
        self.reported.lock().health = None;
    }

    /// Gives the hook's queued runs some time before the process ends.
    pub fn drain(&self) {
        self.hook.drain();
    }

    fn send(&self, event: Event, health: &Health) {
        if event.is_bad {
            tracing::warn!("{}", event.message);
        } else {
            tracing::info!("{}", event.message);
        }
        self.hook.enqueue(event, health);
    }
}

/// When the damage on each drive was last reported.
#[derive(Default)]
struct DamageLimiter(HashMap<PathBuf, Instant>);

impl DamageLimiter {
    /// Returns whether to report the event, and if so counts it as reported.
    fn admit(&mut self, event: &Event) -> bool {
        let (Kind::Damage, Some(drive)) = (event.kind, &event.drive) else {
            return true;
        };

        let is_due = self.0.get(&drive.path).is_none_or(|last| last.elapsed() >= DAMAGE_INTERVAL);
        if is_due {
            self.0.insert(drive.path.clone(), Instant::now());
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_reported_once_for_each_drive() {
        let mut limiter = DamageLimiter::default();
        let admitted = ["/a", "/a", "/b"].map(|drive| limiter.admit(&Event::damage_on(drive)));
        assert_eq!(admitted, [true, false, true]);
    }
}
