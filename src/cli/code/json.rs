//! The workbench's JSON. Columns, rows and fragments count from 1.

use peelfs::code::workbench::Step;
use serde_json::{Value, json};

use super::report::{Report, table};

pub fn report(report: &Report) -> String {
    let Report { code, figures, .. } = report;
    let verdict = report.verdict.as_ref().ok();
    let columns: Vec<Vec<_>> = table(code).map(|c| c.map(numbers).collect()).collect();
    let bounds: Vec<_> = report.bounds.iter().map(ToString::to_string).collect();
    let mut object = json!({
        "code": code.name(),
        "fragments": code.fragments(),
        "tolerate": code.tolerate(),
        "columns": columns,
        "verified": report.verified(),
        "mds": verdict.map(|v| v.mds),
        "decoder": verdict.map(|v| if v.stalls == 0 { "peeling" } else { "elimination" }),
        "patterns": verdict.map(|v| v.patterns),
        "stalls": verdict.map(|v| v.stalls),
        "broken_bounds": bounds,
        "usable_share": figures.usable_share,
        "overhead": figures.overhead,
        "xors_per_fragment": figures.xors_per_fragment,
        "rebuild_columns": figures.rebuild_columns,
    });
    if let Some(tries) = figures.tries {
        object["tries"] = json!(tries);
    }
    if let Some(verdict) = verdict
        && let Some(lost) = &verdict.counterexample
    {
        object["counterexample"] = numbers(lost);
        object["unknown"] = numbers(&verdict.unknown);
    }
    if let Some((lost, trace)) = &report.losses {
        object["lose"] = json!({
            "columns": numbers(lost),
            "steps": trace.steps.iter().map(step).collect::<Value>(),
            "unknown": numbers(&trace.unknown),
        });
    }
    format!("{object}\n")
}

fn step(step: &Step) -> Value {
    let cells = step.cells.iter();
    let cells = cells.map(|cell| json!({"column": cell.column + 1, "row": cell.row + 1}));
    json!({
        "fragment": step.fragment + 1,
        "cells": cells.collect::<Value>(),
        "known": numbers(&step.known),
    })
}

fn numbers(indices: &[usize]) -> Value {
    indices.iter().map(|index| index + 1).collect()
}
