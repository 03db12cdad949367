//! A file's timestamps.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;

use crate::wire::{self, Put, Reader};

/// A time since the Unix epoch. `nanos` counts forwards, also when `secs` is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The time to the second, as a date. One beyond the years -9999 to 9999 becomes the nearest.
    pub fn utc(self) -> Timestamp {
        let nearest = if self.secs < 0 { Timestamp::MIN } else { Timestamp::MAX };
        Timestamp::from_second(self.secs).unwrap_or(nearest)
    }

    pub(in crate::fs) fn put(self, out: &mut Vec<u8>) {
        out.number(self.secs as u64);
        out.extend(self.nanos.to_le_bytes());
    }

    pub(in crate::fs) fn get(from: &mut Reader) -> wire::Result<Self> {
        let secs = from.number::<u64>()? as i64;
        let nanos = u32::from_le_bytes(from.array()?);
        from.require(nanos < 1_000_000_000).map(|()| Self { secs, nanos })
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            secs: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = if time.secs < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanos.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_conversion_at_the_edges() {
        for secs in [i64::MIN, -1, 0, 1, i64::MAX] {
            for nanos in [0, 1, 999_999_999] {
                let time = Time { secs, nanos };
                assert_eq!(Time::from(SystemTime::from(time)), time);
            }
        }
    }
}
