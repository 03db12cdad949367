//! The status at a glance. Colour is used only on a terminal, and not under `NO_COLOR`.

use std::path::Path;

use console::{Style, style};

use super::advice;
use crate::cli::output::{align, bytes};
use crate::clock;
use crate::daemon::monitor::scrubs::{LastScrub, SECONDS_PER_DAY, ScrubResult};
use crate::daemon::monitor::status::{CacheDrive, Compression, Drive, State, Status};
use crate::printable::{count, show};
use crate::store::FileLayout;

/// `config` is the file that the advised commands must name, if they would not find it by themselves.
pub fn render(status: &Status, config: Option<&Path>) -> String {
    let (mut lines, closing) = (overview(status), closing(status, config));
    if !closing.is_empty() {
        lines.push(String::new());
        lines.extend(closing);
    }
    lines.join("\n") + "\n"
}

/// The warnings and the advice.
pub(super) fn closing(status: &Status, config: Option<&Path>) -> Vec<String> {
    let warnings = status.warnings.iter().map(|warning| {
        let lines: Vec<String> = warning.lines().map(show).collect();
        format!("{} {}", style("warning:").yellow(), lines.join("\n  "))
    });
    warnings.chain(advice::next_steps(status, config)).collect()
}

/// The lines that describe, without those that advise.
pub fn overview(status: &Status) -> Vec<String> {
    let mut lines = vec![headline(status), String::new()];
    lines.extend(align(&facts(status)));
    lines.push(String::new());

    // Ids are long, so they are shown only when paths do not tell the drives apart.
    let with_ids = status.drives.iter().any(|drive| status.shares_path(drive));
    let mut titles = vec!["DRIVE", "STATE", "FULL", "POOL DATA", "FREE", "ERRORS"];
    titles.splice(1..1, with_ids.then_some("ID"));

    let mut rows = vec![titles.iter().map(|title| style(title).dim().to_string()).collect()];
    rows.extend(status.drives.iter().map(|drive| row(drive, with_ids)));
    lines.extend(align(&rows));
    lines.extend(cache_table(status));
    lines
}

/// The table of the cache drives after a blank line, if there are any.
pub(super) fn cache_table(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    if !status.cache_drives.is_empty() {
        let titles =
            ["CACHE DRIVE", "STATE", "FULL", "FREE"].map(|title| style(title).dim().to_string());
        let rows = [titles.to_vec()].into_iter().chain(status.cache_drives.iter().map(cache_row));
        lines.push(String::new());
        lines.extend(align(&rows.collect::<Vec<_>>()));
    }
    lines
}

fn cache_row(cache: &CacheDrive) -> Vec<String> {
    let known = |text: String| if cache.size > 0 { text } else { "-".to_owned() };
    let colour = if cache.state == "online" { Style::new().green() } else { Style::new().yellow() };
    vec![
        show(&cache.path),
        colour.apply_to(show(&cache.state)).to_string(),
        known(bar(cache.size.saturating_sub(cache.free), cache.size)),
        known(bytes(cache.free)),
        cache.note.iter().map(show).collect(),
    ]
}

pub(super) fn headline(status: &Status) -> String {
    if status.gaining_protection {
        let (margin, tolerate) = (status.margin as usize, status.tolerate);
        let (what, meaning) = match margin < tolerate {
            true => (
                "gaining protection",
                format!("nothing is lost, and the margin is rising from {margin} to {tolerate}"),
            ),
            false => (
                "filling a drive",
                format!("all data is readable, and any {} can be lost", count(margin, "drive")),
            ),
        };
        return format!("{}: {meaning}", style(what).cyan().bold());
    }

    let more = if status.state == State::Healthy { "drive" } else { "more drive" };
    let meaning = match (status.state, status.margin) {
        (State::Unavailable, _) => "some data cannot be read".to_owned(),
        (_, 0) => "all data is readable, but no more drives can be lost".to_owned(),
        (_, margin) => {
            format!("all data is readable, and any {} can be lost", count(margin as usize, more))
        }
    };
    let state = status.state.name();
    format!("{}: {meaning}", colour(state).bold().apply_to(state))
}

pub(super) fn facts(status: &Status) -> Vec<Vec<String>> {
    let place = status
        .mountpoint
        .as_ref()
        .map_or("not mounted".to_owned(), |point| format!("mounted at {}", show(point)));
    let mut facts = vec![("pool", format!("{}, {place}", status.pool))];
    if status.tolerate > 0 {
        facts.push((
            "code",
            format!("{}, margin {} of {}", show(&status.code), status.margin, status.tolerate),
        ));
    }
    if status.layout == FileLayout::Whole {
        facts.push(("layout", "whole: quiet files are moved onto one drive each".to_owned()));
    }
    if let Some(space) = &status.space {
        let (free, total) = (bytes(space.available), bytes(space.total));
        let usage = if status.drives.iter().any(Drive::is_away) {
            // Absent drives lower the free space, and a bar would show that loss as if it were data.
            format!("{free} free while drives are away, of {total}")
        } else {
            format!(
                "{}  {free} free of {total}",
                bar(space.total.saturating_sub(space.available), space.total)
            )
        };
        let files = space.files.map(|files| format!("; {}", count(files as usize, "file")));
        facts.push(("space", usage + &files.unwrap_or_default()));
    }
    facts.extend(status.compression.as_ref().and_then(compression).map(|it| ("compression", it)));
    if status.encrypted {
        let is_locked = status.space.as_ref().is_some_and(|space| space.files.is_none());
        let note =
            if is_locked { "; files and snapshots are not counted without the key" } else { "" };
        facts.push(("data", format!("encrypted{note}")));
    }
    if let Some(snapshots) = status.snapshots.as_ref().filter(|snapshots| snapshots.count > 0) {
        let held = bytes(snapshots.held);
        facts.push((
            "snapshots",
            format!("{}, holding {held} that no live file has", snapshots.count),
        ));
    }
    // Without the space, the drives' records may not have been read either.
    let unscrubbed = status.space.as_ref().map(|_| "none recorded".to_owned());
    let scrub = status.last_scrub.as_ref().map(|it| last_scrub(it, clock::seconds_since_1970()));
    facts.extend(scrub.or(unscrubbed).map(|scrub| ("scrub", scrub)));

    if let Some(job) = &status.job {
        let paused = job.paused.then(|| format!(", {}", style("paused").yellow()));
        let (name, paused) = (show(&job.name), paused.unwrap_or_default());
        let (bar, done, total) = (bar(job.done, job.total), bytes(job.done), bytes(job.total));
        facts.push(match job.total {
            0 => ("job", format!("{name}{paused}")),
            _ => ("job", format!("{bar}  {name}, {done} of {total}{paused}")),
        });
    }
    facts.into_iter().map(|(name, fact)| vec![style(name).dim().to_string(), fact]).collect()
}

/// `now` is in seconds since 1970.
fn last_scrub(scrub: &LastScrub, now: u64) -> String {
    let result = match scrub.result {
        ScrubResult::Clean => style("clean").green(),
        ScrubResult::Repaired => style("repaired").yellow(),
        ScrubResult::Incomplete => style("incomplete").yellow(),
        ScrubResult::Damaged => style("found damage").red(),
    };
    let age = match now.saturating_sub(scrub.ended) {
        0..60 => "just now".to_owned(),
        age @ 60..3600 => count((age / 60) as usize, "minute") + " ago",
        age @ 3600..SECONDS_PER_DAY => count((age / 3600) as usize, "hour") + " ago",
        age => count((age / SECONDS_PER_DAY) as usize, "day") + " ago",
    };
    let time = scrub.ended.try_into().ok().and_then(|it| jiff::Timestamp::from_second(it).ok());
    let time = time.map(|time| time.strftime(" (%F %R UTC)").to_string()).unwrap_or_default();

    let counts = [
        (scrub.damaged, "path", "beyond repair"),
        (scrub.unreachable, "path", "out of reach"),
        (scrub.unchecked_drives, "drive", "not checked"),
        (scrub.errors, "error", "from drives"),
    ];
    let counts = counts.into_iter().filter(|&(number, ..)| number > 0);
    let mut found: Vec<_> = counts
        .map(|(number, noun, what)| format!("{} {what}", count(number as usize, noun)))
        .collect();
    found.extend((scrub.repaired > 0).then(|| format!("repaired {}", bytes(scrub.repaired))));
    found.push(format!("checked {}", bytes(scrub.checked)));
    format!("{result}, {age}{time}; {}", found.join(", "))
}

/// Says nothing of a pool that neither compresses nor holds compressed data.
fn compression(compression: &Compression) -> Option<String> {
    let Compression { setting, stored, uncompressed, ratio } = compression;
    let is_on = setting != "none";
    match uncompressed.zip(*ratio).filter(|&(full, _)| full > *stored || (is_on && full > 0)) {
        Some((full, ratio)) => Some(format!(
            "{}, ratio {ratio:.2}: {} of file data takes {}",
            show(setting),
            bytes(full),
            bytes(*stored)
        )),
        None => is_on.then(|| show(setting)),
    }
}

fn row(drive: &Drive, with_id: bool) -> Vec<String> {
    let known = |text: String| {
        if drive.size > 0 && !drive.is_away() { text } else { "-".to_owned() }
    };
    let mut row = vec![
        show(&drive.path),
        colour(&drive.state).apply_to(show(&drive.state)).to_string(),
        known(bar(drive.size.saturating_sub(drive.free), drive.size)),
        known(bytes(drive.used)),
        known(bytes(drive.free)),
        errors(drive),
    ];
    row.splice(1..1, with_id.then(|| show(drive.id.as_deref().unwrap_or("-"))));
    row.push(notes(drive).join("; "));
    row
}

/// What there is to say of a drive besides its state and its errors.
pub(super) fn notes(drive: &Drive) -> Vec<String> {
    let behind = (drive.behind > 0).then(|| format!("{} behind", bytes(drive.behind)));
    behind.into_iter().chain(drive.note.iter().map(show)).collect()
}

pub(super) fn errors(drive: &Drive) -> String {
    let kinds = [
        (drive.read_errors, "read"),
        (drive.write_errors, "write"),
        (drive.checksum_errors, "checksum"),
    ];
    let seen: Vec<String> = kinds
        .iter()
        .filter(|(errors, _)| *errors > 0)
        .map(|(errors, kind)| format!("{errors} {kind}"))
        .collect();
    if seen.is_empty() { "0".to_owned() } else { style(seen.join(", ")).red().to_string() }
}

pub(super) fn colour(state: &str) -> Style {
    match state {
        "healthy" | "online" => Style::new().green(),
        "degraded" | "healing" | "offline" => Style::new().yellow(),
        _ => Style::new().red(),
    }
}

fn bar(part: u64, whole: u64) -> String {
    let share = (part as f64 / whole.max(1) as f64).min(1.0);
    let filled = (share * 10.0).round() as usize;
    format!(
        "{}{} {:3.0}%",
        style("█".repeat(filled)).cyan(),
        style("░".repeat(10 - filled)).dim(),
        share * 100.0
    )
}

#[cfg(test)]
mod tests {
    use super::super::example::example;
    use super::*;

    #[test]
    fn the_table_lines_up_whatever_the_paths_hold() {
        let expected = r#"degraded: all data is readable, and any 1 more drive can be lost

  pool   ab, mounted at /pool
  code   bcode:n=6, margin 1 of 2
  space  3.0 GiB free while drives are away, of 4.0 GiB; 7 files
  scrub  none recorded

  DRIVE        STATE    FULL             POOL DATA  FREE     ERRORS
  /mnt/é       online   █████░░░░░  50%  256 MiB    512 MiB  2 checksum
  /mnt/b "\\n  missing  -                -          -        0"#;
        assert_eq!(console::strip_ansi_codes(&overview(&example()).join("\n")), expected);
    }

    #[test]
    fn a_pool_that_is_gaining_protection_is_not_called_degraded() {
        let headline = |status| console::strip_ansi_codes(&headline(&status)).into_owned();
        let gaining = Status { gaining_protection: true, ..example() };
        assert_eq!(
            headline(gaining),
            "gaining protection: nothing is lost, and the margin is rising from 1 to 2"
        );
        let filling = Status { gaining_protection: true, margin: 2, ..example() };
        assert_eq!(
            headline(filling),
            "filling a drive: all data is readable, and any 2 drives can be lost"
        );
    }

    #[test]
    fn a_scrub_that_left_a_drive_out_says_so_first() {
        let scrub = LastScrub {
            ended: 1_700_000_000,
            result: ScrubResult::Incomplete,
            checked: 3 << 30,
            repaired: 4096,
            errors: 0,
            damaged: 0,
            unreachable: 0,
            unchecked_drives: 1,
        };
        assert_eq!(
            console::strip_ansi_codes(&last_scrub(&scrub, scrub.ended + 3 * SECONDS_PER_DAY)),
            "incomplete, 3 days ago (2023-11-14 22:13 UTC); 1 drive not checked, repaired 4.0 KiB, checked 3.0 GiB"
        );
    }
}
