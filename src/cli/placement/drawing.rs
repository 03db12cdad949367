//! One stripe across its drives, and the peeling that brings back what is missing of it.

use console::style;
use peelfs::code::Code;
use peelfs::code::workbench::{self, Step};

use crate::cli::output::align;
use crate::daemon::pool::Stripe;
use crate::printable::{count, show};

/// Of a longer list of cells or steps, only the beginning is shown.
const MOST_CELLS: usize = 6;
const MOST_STEPS: usize = 16;

pub fn draw(stripe: &Stripe) -> Vec<String> {
    let head = ["DRIVE", "STATE", "DATA CELLS", "PARITY CELLS"]
        .map(|title| style(title).dim().to_string());
    let rows = stripe.columns.iter().map(|column| {
        let (data, parity): (Vec<_>, Vec<_>) =
            column.cells.iter().partition(|cell| cell.len() == 1);
        let data = data.iter().map(|cell| fragment(stripe, cell[0]));
        let state = if column.missing { style("missing").red() } else { style("here").green() };
        let parity = shortened(parity.iter().map(|cell| sum(cell)).collect(), 2);
        vec![show(&column.drive), state.to_string(), shortened(data.collect(), MOST_CELLS), parity]
    });

    let title = format!(
        "One of its stripes, in {}. A star marks the cells of this file's block.",
        show(&stripe.code)
    );
    let mut lines = vec![String::new(), title, String::new()];
    lines.extend(align(&[head.to_vec()].into_iter().chain(rows).collect::<Vec<_>>()));
    lines.push(String::new());
    lines.extend(peeling(stripe));
    lines
}

fn peeling(stripe: &Stripe) -> Vec<String> {
    let lost: Vec<_> =
        (0..stripe.columns.len()).filter(|&column| stripe.columns[column].missing).collect();
    if lost.is_empty() {
        return vec!["No cell is missing, so nothing has to be peeled.".to_owned()];
    }
    let table = stripe.columns.iter().map(|column| column.cells.clone()).collect();
    let traced = Code::new(&stripe.code, stripe.tolerate, table)
        .and_then(|code| workbench::trace(&code, &lost));
    let Ok(mut trace) = traced else { return Vec::new() };

    let row = |step: &Step| {
        let cells = step.cells.iter().map(|cell| {
            let column = &stripe.columns[cell.column];
            format!("{} from {}", sum(&column.cells[cell.row]), show(&column.drive))
        });
        let terms: Vec<_> = cells.chain(step.known.iter().map(|&known| name(known))).collect();
        vec![fragment(stripe, step.fragment), format!("= {}", terms.join(" ⊕ "))]
    };
    // The other steps only read a cell.
    trace.steps.retain(|step| step.cells.len() + step.known.len() > 1);

    let mut lines = Vec::new();
    match (trace.steps.len(), trace.unknown.len()) {
        (0, 0) => lines.push(
            "Every fragment has a cell that is here, so nothing has to be peeled.".to_owned(),
        ),
        (0, _) => {}
        (steps, _) => {
            lines.extend(["Peeling brings back the missing data:".to_owned(), String::new()]);
            lines.extend(align(&trace.steps.iter().take(MOST_STEPS).map(row).collect::<Vec<_>>()));
            lines.extend(
                (steps > MOST_STEPS)
                    .then(|| format!("  and {}", count(steps - MOST_STEPS, "more step"))),
            );
        }
    }
    if !trace.unknown.is_empty() {
        let unknown = trace.unknown.iter().map(|&it| fragment(stripe, it)).collect();
        lines.push(format!(
            "Too much is missing to bring back {}.",
            shortened(unknown, 2 * MOST_CELLS)
        ));
    }
    lines
}

fn name(fragment: usize) -> String {
    format!("v{}", fragment + 1)
}

/// A fragment's name, with a star if it is the file's.
fn fragment(stripe: &Stripe, fragment: usize) -> String {
    name(fragment) + if stripe.fragments.contains(&fragment) { "*" } else { "" }
}

fn sum(cell: &[usize]) -> String {
    format!("[{}]", cell.iter().map(|&it| name(it)).collect::<Vec<_>>().join("⊕"))
}

fn shortened(mut words: Vec<String>, most: usize) -> String {
    if words.len() > most {
        let rest = words.split_off(most - 1).len();
        words.push(format!("and {rest} more"));
    }
    words.join(" ")
}

#[test]
fn a_missing_cell_is_marked_and_peeled() {
    let json = serde_json::json!({"code": "parity:n=3", "tolerate": 1, "fragments": [1], "columns": [
        {"drive": "/a", "missing": false, "cells": [[0]]},
        {"drive": "/b", "missing": true, "cells": [[1]]},
        {"drive": "/c", "missing": false, "cells": [[0, 1]]},
    ]});
    let mut stripe: Stripe = serde_json::from_value(json).unwrap();
    let drawn =
        |stripe: &Stripe| console::strip_ansi_codes(&draw(stripe)[3..].join("\n")).into_owned();

    let expected = "  DRIVE  STATE    DATA CELLS  PARITY CELLS
  /a     here     v1
  /b     missing  v2*
  /c     here                 [v1⊕v2]

Peeling brings back the missing data:

  v2*  = [v1⊕v2] from /c ⊕ v1";
    assert_eq!(drawn(&stripe), expected);

    stripe.columns[2].missing = true;
    assert!(drawn(&stripe).ends_with("\n\nToo much is missing to bring back v2*."));
}
