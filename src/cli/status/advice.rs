//! What to type next.

use std::path::Path;

use crate::cli::output::bytes;
use crate::daemon::monitor::scrubs::{OVERDUE_DAYS, ScrubResult};
use crate::daemon::monitor::status::{Drive, State, Status};
use crate::printable::{show, word};

/// `config` is the file that the commands must name, if they would not find it by themselves.
pub fn next_steps(status: &Status, config: Option<&Path>) -> Vec<String> {
    let flag = config.map(|file| format!(" --config {}", word(file))).unwrap_or_default();
    let members = || status.drives.iter().filter(|drive| drive.member);
    let mut steps: Vec<String> = Vec::new();

    if status.damaged {
        steps.push(format!("Some data is beyond repair. List the files with: peelfs scrub{flag}"));
    } else if status.state == State::Unavailable {
        // A replacement cannot be rebuilt from too few drives.
        let away = members().filter(|drive| drive.is_away());
        let away: Vec<String> = away.map(|drive| name(status, drive)).collect();
        if !away.is_empty() {
            steps.push(format!("Bring back some of {}.", away.join(", ")));
        }
        steps.push(format!("To save what is still readable: peelfs extract DEST{flag}"));
        return steps;
    }
    steps.extend(members().filter_map(|drive| for_drive(status, drive, &flag)));
    let has_no_step = steps.is_empty();

    for cache in status.cache_drives.iter().filter(|it| it.state == "missing" && it.note.is_some())
    {
        let path = word(&cache.path);
        steps.push(format!(
            "If the cache drive {path} has lost its `peelfs.label`, run: peelfs drive add --cache {path}{flag}"
        ));
    }

    // Without a quorum the pool is read-only, and replacing a drive needs to write.
    let present = members().filter(|drive| !drive.is_away()).count();
    if status.refuses_writes && present <= status.tolerate {
        let force = match &status.mountpoint {
            Some(point) => format!("peelfs unmount {0} && peelfs mount --force {0}", word(point)),
            None => "peelfs mount --force MOUNTPOINT".to_owned(),
        };
        steps.push(format!("To replace drives that will never return, first run: {force}{flag}"));
    }

    let lags = members().any(|drive| drive.state == "healing");
    let lacks_margin = (status.margin as usize) < status.tolerate;
    if status.job.is_none() && (lags || (lacks_margin && has_no_step)) {
        let aim = if status.gaining_protection { "finish the work" } else { "restore the margin" };
        steps.push(format!("To {aim} now: peelfs heal{flag}"));
    }
    steps.extend(for_pause(status, &flag));
    steps.extend(for_scrub(status, &flag));

    // While drives are away, little may be free in a pool that is far from full.
    let is_tight = status.space.as_ref().is_some_and(|space| space.available < space.total / 20);
    if is_tight && members().any(Drive::is_away) {
        steps.push("Little more can be written while drives are away.".into());
    } else if let Some(snapshots) = status.snapshots.as_ref().filter(|it| is_tight && it.count > 0)
    {
        steps.push(format!(
            "The pool is nearly full. Its snapshots hold {} of file data, and deleting a file that is in one frees \
             nothing. See what deleting each would free with `peelfs snapshot list{flag}`, or run: \
             peelfs drive add DIR{flag}",
            bytes(snapshots.held)
        ));
    } else if is_tight {
        steps.push(format!(
            "The pool is nearly full. Delete files, or run: peelfs drive add DIR{flag}"
        ));
    }
    steps
}

fn for_pause(status: &Status, flag: &str) -> Option<String> {
    let is_paused = |job| status.paused_jobs.iter().any(|paused| paused == job);
    let what = if status.paused_jobs.is_empty() {
        return None;
    } else if status.gaining_protection && (is_paused("reshape") || is_paused("heal")) {
        format!("The work is paused, so the margin stays at {}", status.margin)
    } else if is_paused("heal") && status.state != State::Healthy {
        "Healing is paused, so the pool stays degraded".to_owned()
    } else {
        format!("Paused: {}", show(status.paused_jobs.join(", ")))
    };
    Some(format!("{what}. To go on: peelfs job resume{flag}"))
}

fn for_scrub(status: &Status, flag: &str) -> Option<String> {
    let is_under_way = status.job.as_ref().is_some_and(|job| job.name == "scrub" && !job.paused);
    let was_incomplete =
        status.last_scrub.as_ref().is_some_and(|it| it.result == ScrubResult::Incomplete);
    if is_under_way {
        None
    } else if status.scrub_overdue {
        Some(format!(
            "A scrub is overdue: none has read every drive in the last {OVERDUE_DAYS} days. Run: peelfs scrub{flag}"
        ))
    } else {
        // While drives are away, another scrub would be no more complete.
        (was_incomplete && status.state == State::Healthy)
            .then(|| format!("The last scrub was incomplete. Run: peelfs scrub{flag}"))
    }
}

/// What to call a drive in a sentence.
fn name(status: &Status, drive: &Drive) -> String {
    match &drive.id {
        Some(id) if status.shares_path(drive) => format!("the drive {}", show(id)),
        _ => show(&drive.path),
    }
}

/// What to call a drive in a command. A path that is printed with escapes cannot be typed back.
fn argument(status: &Status, drive: &Drive) -> String {
    match &drive.id {
        Some(id) if status.shares_path(drive) || show(&drive.path) != drive.path => word(id),
        _ => word(&drive.path),
    }
}

fn for_drive(status: &Status, drive: &Drive, flag: &str) -> Option<String> {
    let (name, argument) = (name(status, drive), argument(status, drive));
    let replace = format!("peelfs drive replace {argument} NEW{flag}");
    let online = format!("peelfs drive online {argument}{flag}");

    Some(match &*drive.state {
        "missing" if status.shares_path(drive) => format!(
            "If {name} still works, add its new path to the config's `drives` and mount again. If not, run: {replace}"
        ),
        "missing" if status.mounted => {
            format!("Bring {name} back and it heals by itself, or run: {replace}")
        }
        "missing" => format!("Bring {name} back and it heals at the next mount, or run: {replace}"),
        "offline" => format!("To take {name} back: {online}"),
        "failing" => format!("Check {name}, then run `{online}`, or: {replace}"),
        "foreign" => format!("Put the pool's own drive back at {name}, or run: {replace}"),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::super::example::example;
    use super::*;
    use crate::daemon::monitor::status::Job;

    #[test]
    fn replacing_is_suggested_only_while_it_can_work() {
        let mut status = example();
        assert!(next_steps(&status, None).concat().contains("drive replace"));
        status.state = State::Unavailable;
        let steps = next_steps(&status, None).concat();
        assert!(steps.contains("extract") && !steps.contains("drive replace"));
    }

    #[test]
    fn a_healthy_pool_needs_nothing_and_a_lagging_one_needs_heal() {
        let mut status = example();
        status.drives.pop();
        assert_eq!(next_steps(&status, None), ["To restore the margin now: peelfs heal"]);
        (status.state, status.margin) = (State::Healthy, 2);
        assert!(next_steps(&status, None).is_empty());
    }

    #[test]
    fn a_pool_that_is_gaining_protection_has_no_margin_to_restore() {
        let mut status = Status { gaining_protection: true, ..example() };
        status.drives.pop();
        assert_eq!(next_steps(&status, None), ["To finish the work now: peelfs heal"]);
    }

    #[test]
    fn an_overdue_scrub_is_advised_unless_one_is_under_way() {
        let mut status = Status { scrub_overdue: true, ..example() };
        assert!(next_steps(&status, None).concat().contains("A scrub is overdue"));
        for paused in [false, true] {
            status.job = Some(Job { name: "scrub".into(), done: 1, total: 2, paused });
            status.paused_jobs.extend(paused.then(|| "scrub".into()));
            let steps = next_steps(&status, None).concat();
            assert_eq!([steps.contains("job resume"), steps.contains("overdue")], [paused; 2]);
        }
    }

    #[test]
    fn a_full_pool_is_told_of_its_snapshots_if_it_has_any() {
        let mut status = example();
        status.drives.pop();
        status.space.as_mut().unwrap().available = 0;
        assert!(!next_steps(&status, None).concat().contains("snapshot"));

        status.snapshots =
            Some(crate::daemon::monitor::status::Snapshots { count: 2, held: 1 << 30 });
        let steps = next_steps(&status, None).concat();
        assert!(steps.contains("snapshots hold 1.0 GiB") && steps.contains("peelfs snapshot list"));
    }

    #[test]
    fn a_path_that_cannot_be_typed_back_gives_way_to_the_id() {
        let mut status = example();
        status.drives[1].id = Some("cd".into());
        let steps = next_steps(&status, Some(Path::new("/my pool.toml"))).concat();
        assert!(steps.ends_with("peelfs drive replace cd NEW --config '/my pool.toml'"), "{steps}");
    }
}
