//! The status as `--watch` shows it: with rates, and fitted to the terminal.

use std::path::Path;
use std::time::Duration;

use console::{measure_text_width, style};
use textwrap::{Options, WordSplitter};

use super::table;
use crate::cli::output::{align, bytes};
use crate::daemon::monitor::status::{Drive, Status};
use crate::printable::{count, show};

/// What the columns after a drive's path take at most, with the gaps.
const BESIDE_PATH: usize = 59;
/// A path is never cut shorter than this.
const SHORTEST_PATH: usize = 10;

#[derive(Clone, Copy)]
pub struct Pane {
    pub columns: usize,
    pub rows: usize,
}

impl Pane {
    /// For output that goes to no terminal.
    pub const ENDLESS: Self = Self { columns: 80, rows: usize::MAX };
}

/// The lines to show. `earlier` is a status from so long ago, to take rates from. For `config`, see
/// [`table::render`].
///
/// In a pane with too few rows, the blank lines go first. Then the drives that need attention move to
/// the top of their table, and the end is cut off. So the headline always stays.
pub fn render(
    status: &Status,
    earlier: (&Status, Duration),
    config: Option<&Path>,
    pane: Pane,
) -> Vec<String> {
    let lay_out = |drives: &[&Drive]| {
        let mut lines = wrap(&table::headline(status), 2, pane);
        lines.push(String::new());
        let facts = table::facts(status);
        let names = facts.iter().map(|fact| measure_text_width(&fact[0])).max().unwrap_or(0);
        lines.extend(align(&facts).iter().flat_map(|fact| wrap(fact, names + 4, pane)));
        lines.push(String::new());
        lines.extend(drive_table(status, drives, earlier, pane));
        lines.extend(table::cache_table(status).iter().flat_map(|row| wrap(row, 4, pane)));

        let closing = table::closing(status, config);
        lines.extend(closing.first().map(|_| String::new()));
        lines.extend(closing.iter().flat_map(|text| wrap(text, 2, pane)));
        lines
    };

    let mut drives: Vec<_> = status.drives.iter().collect();
    let mut lines = lay_out(&drives);
    if lines.len() > pane.rows {
        lines.retain(|line| !line.is_empty());
    }
    if lines.len() > pane.rows {
        drives.sort_by_key(|drive| drive.state == "online");
        lines = lay_out(&drives);
        lines.retain(|line| !line.is_empty());
        let hidden = lines.len().saturating_sub(pane.rows) + 1;
        lines.truncate(pane.rows.saturating_sub(1).max(1));
        lines.extend(
            (pane.rows > 1)
                .then(|| style(format!("… {}", count(hidden, "more line"))).dim().to_string()),
        );
    }
    lines.iter().map(|line| console::truncate_str(line, pane.columns, "…").into_owned()).collect()
}

fn wrap(text: &str, indent: usize, pane: Pane) -> Vec<String> {
    let indent = " ".repeat(indent);
    let options = Options::new(pane.columns).word_splitter(WordSplitter::NoHyphenation);
    textwrap::wrap(text, options.subsequent_indent(&indent)).into_iter().map(Into::into).collect()
}

/// One row for each drive, and under it whatever else there is to say of that drive.
fn drive_table(
    status: &Status,
    drives: &[&Drive],
    earlier: (&Status, Duration),
    pane: Pane,
) -> Vec<String> {
    let titles = ["DRIVE", "STATE", "FULL", "FREE", "ERRORS", "READ", "WRITE"];
    let mut rows = vec![titles.map(|title| style(title).dim().to_string()).to_vec()];
    rows.extend(drives.iter().map(|drive| row(drive, earlier, pane)));

    let mut rows = align(&rows).into_iter();
    let mut lines = Vec::from_iter(rows.next());
    for (drive, row) in drives.iter().zip(rows) {
        let id = drive.id.iter().filter(|_| status.shares_path(drive));
        let mut notes: Vec<_> = id.map(|id| format!("id {}", show(id))).collect();
        notes.extend((error_count(drive) > 0).then(|| format!("errors: {}", table::errors(drive))));
        notes.extend(table::notes(drive));

        lines.push(row);
        if !notes.is_empty() {
            lines.extend(wrap(&format!("    {}", notes.join("; ")), 4, pane));
        }
    }
    lines
}

fn row(drive: &Drive, (earlier, elapsed): (&Status, Duration), pane: Pane) -> Vec<String> {
    let known =
        |text: String| if drive.size > 0 && !drive.is_away() { text } else { "-".to_owned() };
    let full = drive.size.saturating_sub(drive.free) as f64 / drive.size.max(1) as f64;

    let is_same = |before: &&Drive| before.id == drive.id && before.path == drive.path;
    let before = earlier.drives.iter().find(is_same).unwrap_or(drive);
    // The fixed width keeps the columns from jumping as the rates change.
    let rate = |now: u64, then: u64| {
        let rate = bytes((now.saturating_sub(then) as f64 / elapsed.as_secs_f64()) as u64);
        format!("{:10}", rate + "/s")
    };

    vec![
        end_of(&show(&drive.path), pane.columns.saturating_sub(BESIDE_PATH).max(SHORTEST_PATH)),
        table::colour(&drive.state).apply_to(show(&drive.state)).to_string(),
        known(format!("{:3.0}%", full * 100.0)),
        known(bytes(drive.free)),
        error_count(drive).to_string(),
        rate(drive.bytes_read, before.bytes_read),
        rate(drive.bytes_written, before.bytes_written),
    ]
}

fn error_count(drive: &Drive) -> u64 {
    drive.read_errors.saturating_add(drive.write_errors).saturating_add(drive.checksum_errors)
}

/// As much of a path's end as fits, since that is where the paths of drives tend to differ.
fn end_of(path: &str, columns: usize) -> String {
    if measure_text_width(path) <= columns {
        return path.to_owned();
    }
    let mut ends = path.char_indices().map(|(start, _)| &path[start..]);
    format!("…{}", ends.find(|end| measure_text_width(end) < columns).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::super::example::example;
    use super::*;

    fn shown(status: &Status, pane: Pane) -> Vec<String> {
        let mut before = example();
        (before.drives[0].path, before.drives[0].bytes_read) =
            (status.drives[0].path.clone(), 1 << 20);
        let lines = render(status, (&before, Duration::from_secs(2)), None, pane);
        lines.iter().map(|line| console::strip_ansi_codes(line).into_owned()).collect()
    }

    #[test]
    fn long_paths_and_warnings_fit_80_columns_and_leave_the_rates_whole() {
        let mut status = example();
        status.drives[0].path = format!("/srv/{}/disk7", "磁".repeat(60));
        status.warnings.push("a long warning ".repeat(20) + "ends here");
        let lines = shown(&status, Pane::ENDLESS);

        assert!(lines.iter().all(|line| measure_text_width(line) <= 80), "{lines:#?}");
        let row = lines.iter().find(|line| line.contains("/disk7")).unwrap();
        assert!(row.contains("1.5 MiB/s") && row.ends_with("0 B/s"), "{row}");
        assert!(lines.iter().any(|line| line.ends_with("here")), "{lines:#?}");
    }

    #[test]
    fn a_small_pane_keeps_the_headline_and_then_the_drive_that_is_missing() {
        for (columns, rows) in [(80, 1), (80, 2), (80, 8), (30, 5), (1, 1)] {
            let lines = shown(&example(), Pane { columns, rows });
            assert!(lines.len() <= rows, "{lines:#?}");
            assert!(lines.iter().all(|line| measure_text_width(line) <= columns), "{lines:#?}");
            assert!(lines[0].starts_with(&"degraded"[..columns.min(8)]), "{lines:#?}");
        }
        let lines = shown(&example(), Pane { columns: 80, rows: 8 });
        assert!(lines[6].contains("missing") && lines[7].contains("more lines"), "{lines:#?}");
    }
}
