//! The subcommands of `peelfs code`.

use peelfs::code::workbench::Graph;
use peelfs::code::{Code, Error};

use super::report::Report;
use super::{json, text};
use crate::cli::output;
use crate::failure::{Exit, Failure};

/// The commands of the workbench.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the code families, or compare the codes for a number of drives
    List {
        /// Compare tolerance, space and cost for this many drives
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..))]
        drives: Option<u16>,
    },
    /// Print a code's table and figures
    Show {
        /// A spec such as bcode:n=6, or a TOML file
        spec: String,
        /// Also print the steps that decode without these columns, such as 1,3
        #[arg(long, value_name = "COLUMNS", value_delimiter = ',', value_parser = column_number)]
        lose: Option<Vec<usize>>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Prove a code's tolerance over every erasure pattern, or give a counterexample
    Verify {
        /// A spec such as bcode:n=6, or a TOML file
        spec: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the edge-coloured graph of a code with at most two fragments in a cell, as DOT
    Graph {
        /// A spec such as any2:n=5, or a TOML file
        spec: String,
        /// Print an SVG picture instead
        #[arg(long)]
        svg: bool,
        /// Print a code file instead
        #[arg(long, conflicts_with = "svg")]
        toml: bool,
    },
}

/// Runs a command, and prints its output.
pub fn run(command: Command) -> Result<Exit, Failure> {
    let (text, success) = execute(command).map_err(|error| match error {
        Error::Counterexample { .. } | Error::NotFound { .. } => Failure::failed(error),
        error => Failure::usage(error),
    })?;
    output::print(&text);
    Ok(if success { Exit::Done } else { Exit::Failed })
}

/// Returns what to print, and whether the code did what was asked of it.
fn execute(command: Command) -> Result<(String, bool), Error> {
    Ok(match command {
        Command::List { drives: None } => (text::families(), true),
        Command::List { drives: Some(n) } => (text::choices(n.into()), true),
        Command::Show { spec, lose, json } => {
            let report = Report::new(&spec, lose)?;
            let print = if json { json::report } else { text::show };
            let losses = report.losses.as_ref();
            let decoded = losses.is_none_or(|(_, trace)| trace.unknown.is_empty());
            (print(&report), decoded)
        }
        Command::Verify { spec, json } => {
            let report = Report::new(&spec, None)?;
            let print = if json { json::report } else { text::verify };
            let (output, verified) = (print(&report), report.verified());
            match (verified, report.verdict) {
                (None, Err(too_large)) => return Err(too_large),
                _ => (output, verified == Some(true)),
            }
        }
        Command::Graph { spec, svg, toml } => {
            let graph = Graph::of(&Code::from_spec(&spec, None)?)?;
            let output = match (svg, toml) {
                (true, _) => graph.svg(),
                (_, true) => graph.toml(),
                _ => graph.dot(),
            };
            (output, true)
        }
    })
}

fn column_number(text: &str) -> Result<usize, &'static str> {
    let number = text.trim().parse().ok();
    let index = number.and_then(|number: usize| number.checked_sub(1));
    index.ok_or("give column numbers from 1, such as 1,3")
}
