//! The workbench's output for people.

use peelfs::code::Code;
use peelfs::code::workbench::{self, FAMILIES, Figures, Step, Trace};

use super::report::{Report, table};

/// A table wider than this is printed one column after another.
const PAGE_WIDTH: usize = 100;

pub fn families() -> String {
    let families = FAMILIES.iter().map(|f| [f.example, f.summary]);
    let file = ["FILE.toml", "your own table or edge-coloured graph"];
    let rows = [["SPEC", "CODE"]].into_iter().chain(families).chain([file]);
    align(rows.map(|row| row.map(String::from)))
        + "\nCompare them with `peelfs code list --drives N`.\n"
}

pub fn choices(drives: usize) -> String {
    let head = ["CODE", "TOLERATES", "USABLE", "XORS/FRAGMENT", "REBUILD READS", ""];
    let mut rows = vec![head.map(String::from)];
    let mut tolerance = 0;
    for code in workbench::choices(drives) {
        let figures = workbench::figures(&code);
        let is_auto = !code.name().starts_with("flat") && code.tolerate() > tolerance;
        tolerance = code.tolerate();
        rows.push([
            code.name().to_owned(),
            tolerance.to_string(),
            percent(figures.usable_share),
            format!("{:.2}", figures.xors_per_fragment),
            rebuild(&code, &figures),
            match is_auto {
                true => format!("--tolerate {tolerance}"),
                false => format!("--code {}", code.name()),
            },
        ]);
    }
    align(rows)
}

pub fn show(report: &Report) -> String {
    let Report { code, figures, .. } = report;
    let mds = match &report.verdict {
        Ok(verdict) if verdict.mds => "yes",
        Err(_) if report.bounds.is_empty() => "unknown",
        _ => "no",
    };
    let rows = [
        ("fragments", code.fragments().to_string()),
        ("usable share", percent(figures.usable_share)),
        ("MDS", mds.to_owned()),
        ("XORs per fragment", format!("{:.2}", figures.xors_per_fragment)),
        ("rebuild reads", rebuild(code, figures)),
    ];
    let mut parts = vec![
        format!("{}\n", code.name()),
        cells(code),
        align(rows.map(|(name, value)| [name.to_owned(), value])),
        verify(report),
    ];
    let losses = report.losses.iter();
    parts.extend(losses.map(|(lost, trace)| steps(code, lost, trace)));
    parts.join("\n")
}

pub fn verify(report: &Report) -> String {
    let Report { code, figures, .. } = report;
    let (name, claim) = (code.name(), count(code.tolerate(), "lost column"));
    let mut lines = Vec::new();
    if report.verified() == Some(false) {
        lines.push(format!("{name} does not tolerate {claim}."));
    }
    match &report.verdict {
        Err(too_large) => lines.push(format!("{too_large}.")),
        Ok(verdict) => {
            lines.push(match &verdict.counterexample {
                Some(lost) => format!(
                    "Losing {} leaves {} unknown.",
                    columns(lost),
                    names(&verdict.unknown, ", ")
                ),
                None => format!(
                    "{name} tolerates {claim}: all {} erasure patterns decode.\n{}",
                    verdict.patterns,
                    decoder(verdict.stalls)
                ),
            });
        }
    }
    lines.extend(report.bounds.iter().map(|b| format!("The claim breaks {b}.")));
    lines.extend(figures.tries.map(|tries| {
        let overhead = percent(figures.overhead);
        let noun = if tries == 1 { "try" } else { "tries" };
        format!("Found after {tries} {noun}, with an overhead of {overhead}.")
    }));
    lines.join("\n") + "\n"
}

fn decoder(stalls: usize) -> String {
    match stalls {
        0 => "Peeling is enough.".to_owned(),
        _ => format!("Peeling stalls on {stalls} of them, and Gaussian elimination finishes."),
    }
}

/// The table as in Wang's paper, where it fits.
fn cells(code: &Code) -> String {
    let heads = (0..code.width()).map(|column| columns(&[column]));
    let cells = table(code).map(|cells| cells.map(|cell| names(cell, "⊕")));
    let columns: Vec<Vec<String>> =
        heads.zip(cells).map(|(head, cells)| [head].into_iter().chain(cells).collect()).collect();
    let height = columns.iter().map(Vec::len).max().unwrap_or(0);
    let row = |row: usize| columns.iter().map(move |c| c.get(row).cloned().unwrap_or_default());
    let side_by_side = align((0..height).map(row));
    if side_by_side.lines().all(|line| width(line) <= PAGE_WIDTH) {
        return side_by_side;
    }
    columns.iter().map(|c| wrap(&c[0], &c[1..])).collect()
}

/// `head`, then `words` on as many indented lines as they need.
fn wrap(head: &str, words: &[String]) -> String {
    const INDENT: usize = "column 64".len();
    let (mut text, mut line) = (String::new(), format!("{head:INDENT$}"));
    for word in words {
        if width(&line) > INDENT && width(&line) + 2 + width(word) > PAGE_WIDTH {
            text += &(std::mem::replace(&mut line, " ".repeat(INDENT)) + "\n");
        }
        line += &format!("  {word}");
    }
    text + &line + "\n"
}

fn steps(code: &Code, lost: &[usize], trace: &Trace) -> String {
    let row = |step: &Step| {
        let cells = step.cells.iter().map(|&cell| code.cell(cell));
        let cells = cells.map(|cell| format!("[{}]", names(cell, "⊕")));
        let known = step.known.iter().map(|&known| names(&[known], ""));
        let from: Vec<_> = step.cells.iter().map(|cell| cell.column).collect();
        let how = match (step.cells.len(), step.known.len()) {
            (1, 0) => "read",
            (1, _) => "peel",
            _ => "eliminate",
        };
        let sum = cells.chain(known).collect::<Vec<_>>().join(" ⊕ ");
        let found = format!("v{}", step.fragment + 1);
        [how.to_owned(), columns(&from), found, format!("= {sum}")]
    };
    let outcome = match &trace.unknown[..] {
        [] => "All fragments are recovered.".to_owned(),
        unknown => format!("This leaves {} unknown.", names(unknown, ", ")),
    };
    let steps = align(trace.steps.iter().map(row));
    format!("Without {}:\n{steps}{outcome}\n", columns(lost))
}

fn rebuild(code: &Code, figures: &Figures) -> String {
    match figures.rebuild_columns {
        Some(read) => format!("{read} of {}", count(code.width() - 1, "column")),
        None => "impossible".to_owned(),
    }
}

fn names(fragments: &[usize], separator: &str) -> String {
    let names: Vec<_> = fragments.iter().map(|f| format!("v{}", f + 1)).collect();
    names.join(separator)
}

fn columns(columns: &[usize]) -> String {
    let numbers: Vec<_> = columns.iter().map(|c| (c + 1).to_string()).collect();
    format!("column{} {}", plural(columns.len()), numbers.join(", "))
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", plural(number))
}

fn plural(number: usize) -> &'static str {
    if number == 1 { "" } else { "s" }
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn width(text: &str) -> usize {
    text.chars().count()
}

/// Rows as lines, with their fields lined up.
fn align(rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>) -> String {
    let rows: Vec<Vec<String>> = rows.into_iter().map(Vec::from_iter).collect();
    let widest = |field: usize| rows.iter().map(|row| width(&row[field])).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(widest).collect();
    let line = |row: &Vec<String>| {
        let pad = |(field, widest): (&String, &usize)| {
            field.clone() + &" ".repeat(widest - width(field) + 2)
        };
        let line: String = row.iter().zip(&widths).map(pad).collect();
        format!("{}\n", line.trim_end())
    };
    rows.iter().map(line).collect()
}
