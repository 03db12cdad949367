//! The status at a glance. Colour is used only on a terminal, and not under `NO_COLOR`.

use std::path::Path;
use std::time::Duration;

use console::{Style, style};

use super::advice;
use crate::cli::output::{align, bytes};
use crate::daemon::monitor::status::{CacheDrive, Compression, Drive, State, Status};
use crate::printable::{count, show};
use crate::store::FileLayout;

/// `earlier` is a status from so long ago, to take rates from. `config` is the file that the advised
/// commands must name, if they would not find it by themselves.
pub fn render(
    status: &Status,
    earlier: Option<(&Status, Duration)>,
    config: Option<&Path>,
) -> String {
    let mut lines = overview(status, earlier);
    let warnings = status.warnings.iter().map(|warning| {
        let lines: Vec<String> = warning.lines().map(show).collect();
        format!("{} {}", style("warning:").yellow(), lines.join("\n  "))
    });
    let closing: Vec<String> = warnings.chain(advice::next_steps(status, config)).collect();
    if !closing.is_empty() {
        lines.push(String::new());
        lines.extend(closing);
    }
    lines.join("\n") + "\n"
}

/// The lines that describe, without those that advise.
pub fn overview(status: &Status, earlier: Option<(&Status, Duration)>) -> Vec<String> {
    let mut lines = vec![headline(status), String::new()];
    lines.extend(align(&facts(status)));
    lines.push(String::new());

    // Ids are long, so they are shown only when paths do not tell the drives apart.
    let with_ids = status.drives.iter().any(|drive| status.shares_path(drive));
    let mut titles = vec!["DRIVE", "STATE", "FULL", "POOL DATA", "FREE", "ERRORS"];
    titles.splice(1..1, with_ids.then_some("ID"));
    titles.extend(earlier.map(|_| ["READ", "WRITE"]).into_iter().flatten());

    let mut rows = vec![titles.iter().map(|title| style(title).dim().to_string()).collect()];
    rows.extend(status.drives.iter().map(|drive| row(drive, with_ids, earlier)));
    lines.extend(align(&rows));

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

fn headline(status: &Status) -> String {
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

fn facts(status: &Status) -> Vec<Vec<String>> {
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
    if let Some(job) = &status.job {
        facts.push((
            "job",
            format!(
                "{}  {}, {} of {}",
                bar(job.done, job.total),
                show(&job.name),
                bytes(job.done),
                bytes(job.total)
            ),
        ));
    }
    facts.into_iter().map(|(name, fact)| vec![style(name).dim().to_string(), fact]).collect()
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

fn row(drive: &Drive, with_id: bool, earlier: Option<(&Status, Duration)>) -> Vec<String> {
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

    if let Some((earlier, elapsed)) = earlier {
        let is_same = |before: &&Drive| before.id == drive.id && before.path == drive.path;
        let before = earlier.drives.iter().find(is_same).unwrap_or(drive);
        let rate = |now: u64, then: u64| {
            format!("{}/s", bytes((now.saturating_sub(then) as f64 / elapsed.as_secs_f64()) as u64))
        };
        row.push(rate(drive.bytes_read, before.bytes_read));
        row.push(rate(drive.bytes_written, before.bytes_written));
    }
    let behind = (drive.behind > 0).then(|| format!("{} behind", bytes(drive.behind)));
    let notes: Vec<String> = behind.into_iter().chain(drive.note.iter().map(show)).collect();
    row.push(notes.join("; "));
    row
}

fn errors(drive: &Drive) -> String {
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

fn colour(state: &str) -> Style {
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

  DRIVE        STATE    FULL             POOL DATA  FREE     ERRORS
  /mnt/é       online   █████░░░░░  50%  256 MiB    512 MiB  2 checksum
  /mnt/b "\\n  missing  -                -          -        0"#;
        assert_eq!(console::strip_ansi_codes(&overview(&example(), None).join("\n")), expected);
    }

    #[test]
    fn rates_are_the_change_over_the_time() {
        let mut before = example();
        before.drives[0].bytes_read = 1 << 20;
        assert!(
            render(&example(), Some((&before, Duration::from_secs(2))), None).contains("1.5 MiB/s")
        );
    }
}
