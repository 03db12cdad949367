//! Whether peelfs stays quick as a pool grows.
//!
//! | file | job |
//! |---|---|
//! | `files` | everyday requests, and upkeep, with up to a million files |
//! | `segments` | mounting, committing and asking for the status, with up to 100,000 segments |
//! | `snapshots` | what snapshots cost, with a million files |
//! | `sending` | a full `send`, beside reading |
//! | `crowded` | a pool with very many files |
//! | `synthetic` | giving a small pool the segment table of a large one |

mod crowded;
mod files;
mod segments;
mod sending;
mod snapshots;
mod synthetic;

use std::path::Path;

type Table = (&'static str, fn(&Path));

const TABLES: [Table; 5] = [
    ("requests", files::requests),
    ("upkeep", files::upkeep),
    ("segments", segments::run),
    ("snapshots", snapshots::run),
    ("sending", sending::run),
];

/// Prints the tables that the words name, or all of them.
pub fn run(scratch: &Path, words: &[&str]) -> Result<(), String> {
    let names = TABLES.map(|(name, _)| name);
    if let Some(word) = words.iter().find(|word| !names.contains(word)) {
        return Err(format!("there is no table {word}; there are: {}", names.join(" ")));
    }

    for (name, print) in TABLES {
        if words.is_empty() || words.contains(&name) {
            print(scratch);
            println!();
        }
    }
    Ok(())
}
