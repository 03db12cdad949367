//! `peelfs snapshot`.

use console::style;

use super::ask::ask;
use crate::cli::output::{align, bytes, print, say};
use crate::config::Config;
use crate::daemon::control::wrong_answer;
use crate::daemon::pool::{Listed, PathChange, SnapshotAnswer, SnapshotRequest};
use crate::failure::{Exit, Result};
use crate::printable::{count, show, word};

#[derive(clap::Subcommand)]
pub enum SnapshotCommand {
    /// Keep the whole pool as it is now, under MOUNTPOINT/.peelfs/snapshots/NAME
    Create {
        /// [default: the time in UTC]
        name: Option<String>,
    },
    /// List the snapshots, and what deleting each would free
    List {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete snapshots, and give back the space that only they held
    Delete {
        /// The snapshots to delete; if one of them does not exist, none is deleted
        #[arg(value_name = "NAME", required_unless_present = "all")]
        names: Vec<String>,
        /// Delete every snapshot, even if the list of them is damaged
        #[arg(long, conflicts_with = "names")]
        all: bool,
    },
    /// List the paths that were added, changed, renamed or removed since a snapshot
    Diff {
        /// The older snapshot
        old: String,
        /// The newer snapshot [default: the live files]
        new: Option<String>,
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
    /// Put all files back as a snapshot has them, after taking a snapshot of them as they are
    Rollback {
        /// The snapshot to go back to; the pool has to be unmounted
        name: String,
    },
}

impl SnapshotCommand {
    pub fn run(&self, config: &Config) -> Result<Exit> {
        match (self, ask(config, self.request(), &mut |_| false)?) {
            (Self::Rollback { name }, SnapshotAnswer::Taken(replaced)) => say(format!(
                "The files are as they were in {}. To undo this: peelfs snapshot rollback {}",
                show(name),
                word(replaced)
            )),
            (_, SnapshotAnswer::Taken(name)) => say(format!("Created the snapshot {}", show(name))),
            (_, SnapshotAnswer::Deleted { count: deleted, freed }) => {
                say(format!(
                    "Deleted {}; freed {} of file data.",
                    count(deleted, "snapshot"),
                    bytes(freed)
                ));
            }
            (Self::List { json }, SnapshotAnswer::Listed(list, failure)) => {
                say(if *json { format!("{:#}", serde_json::json!(list)) } else { table(&list) });
                failure.map_or(Ok(()), Err)?;
            }
            (Self::Diff { json: true, .. }, SnapshotAnswer::Differences(changes)) => {
                say(format!("{:#}", serde_json::json!(changes)));
            }
            (_, SnapshotAnswer::Differences(changes)) => {
                print(&changes.iter().map(line).collect::<String>());
            }
            _ => return Err(wrong_answer()),
        }
        Ok(Exit::Done)
    }

    fn request(&self) -> SnapshotRequest {
        match self {
            Self::Create { name } => SnapshotRequest::Create(name.clone()),
            Self::List { .. } => SnapshotRequest::List,
            Self::Delete { all: true, .. } => SnapshotRequest::DeleteAll,
            Self::Delete { names, .. } => SnapshotRequest::Delete(names.clone()),
            Self::Diff { old, new, .. } => {
                SnapshotRequest::Diff { old: old.clone(), new: new.clone() }
            }
            Self::Rollback { name } => SnapshotRequest::Rollback(name.clone()),
        }
    }
}

fn table(list: &[Listed]) -> String {
    if list.is_empty() {
        return "There are no snapshots.".to_owned();
    }

    let titles = ["NAME", "CREATED", "KIND", "FREES"].map(|title| style(title).dim().to_string());
    let row = |it: &Listed| {
        let frees = it.frees.map_or("unknown".to_owned(), bytes);
        vec![show(&it.name), show(&it.created), show(&it.kind), frees]
    };
    let rows: Vec<_> = [titles.to_vec()].into_iter().chain(list.iter().map(row)).collect();
    align(&rows).join("\n")
}

fn line(PathChange { change, path, from }: &PathChange) -> String {
    let from = from.as_ref().map(|from| format!("{} -> ", show(from))).unwrap_or_default();
    format!("{}: {from}{}\n", show(change), show(path))
}
