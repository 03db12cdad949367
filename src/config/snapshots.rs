//! The config's table `[snapshots]`.

use toml_edit::Item;

pub(super) const KEYS: [&str; 5] = ["hourly", "daily", "weekly", "monthly", "browse"];
const MOST_KEPT: usize = 10_000;

/// For how many hours, days, weeks and months a scheduled snapshot is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    pub hourly: usize,
    pub daily: usize,
    pub weekly: usize,
    pub monthly: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotSettings {
    pub schedule: Schedule,
    /// Whether `browse` is false.
    pub is_hidden: bool,
}

impl SnapshotSettings {
    /// Returns `None` for a key that is not in [`KEYS`].
    pub(super) fn set(&mut self, key: &str, item: &Item) -> Option<Result<(), String>> {
        let Schedule { hourly, daily, weekly, monthly } = &mut self.schedule;
        let kept = match key {
            "hourly" => hourly,
            "daily" => daily,
            "weekly" => weekly,
            "monthly" => monthly,
            "browse" => {
                let browse = item.as_bool().ok_or("`browse` must be true or false, without quotes");
                return Some(browse.map(|browse| self.is_hidden = !browse).map_err(str::to_owned));
            }
            _ => return None,
        };

        let count = item.as_integer().and_then(|count| usize::try_from(count).ok());
        Some(count.filter(|&count| count <= MOST_KEPT).map(|count| *kept = count).ok_or_else(
            || {
                format!(
                    "`{key}` must be a number of snapshots from 0 to {MOST_KEPT}, without quotes"
                )
            },
        ))
    }
}
