//! `peelfs list`.

use std::path::Path;

use serde::Serialize;

use crate::account;
use crate::cli::output::{align, bytes, remark, say, warn};
use crate::config::locate;
use crate::daemon::host::{Mount, mounts};
use crate::daemon::monitor::status::Space;
use crate::daemon::mount::{inquiry, status_of_mount};
use crate::failure::{Exit, Result};
use crate::printable::{show, text};

const DEAD: &str = "dead";

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One mounted pool. Scripts rely on these names.
#[derive(Serialize)]
struct Row {
    mountpoint: String,
    pool: String,
    /// A pool's state, or `dead` if its daemon is gone, or `unknown` if it does not answer.
    state: &'static str,
    margin: Option<u32>,
    space: Option<Space>,
    config: Option<String>,
}

pub fn run(args: &Args) -> Result<Exit> {
    let rows: Vec<Row> = one_for_each_daemon().iter().filter_map(Row::of).collect();
    if args.json {
        say(serde_json::to_string_pretty(&rows).expect("a row is plain data"));
    } else if rows.is_empty() {
        remark("No pool that you may enter is mounted.");
    } else {
        let head = ["MOUNTPOINT", "STATE", "MARGIN", "SIZE", "AVAILABLE", "CONFIG"];
        let cells =
            [head.map(str::to_owned).to_vec()].into_iter().chain(rows.iter().map(Row::cells));
        align(&cells.collect::<Vec<_>>()).into_iter().for_each(say);
        if rows.iter().any(|row| row.state == DEAD) {
            remark(
                "A dead mount has lost its daemon. `peelfs mount` with its config clears or renews it.",
            );
        }
    }
    Ok(Exit::Done)
}

/// A bind mount is listed only if no other mount of its daemon comes before it.
fn one_for_each_daemon() -> Vec<Mount> {
    let (mut all, mut chosen) = (mounts::all(), Vec::<Mount>::new());
    all.sort_by_key(|mount| mount.root != Path::new("/"));
    for mount in all {
        if !chosen.iter().any(|other| other.shares_daemon_with(&mount)) {
            chosen.push(mount);
        }
    }
    chosen.sort_by(|a, b| a.point.cmp(&b.point));
    chosen
}

impl Row {
    /// `None` for another user's mount that is closed to this one.
    fn of(mount: &Mount) -> Option<Row> {
        let (mountpoint, pool) = (text(&mount.point), mount.pool.to_string());
        let in_usual_places = || locate::of_pool(mount.pool).map(|config| text(config.file));
        let silent = |state| {
            let (mountpoint, pool, config) = (mountpoint.clone(), pool.clone(), in_usual_places());
            Row { mountpoint, pool, state, margin: None, space: None, config }
        };
        if mount.is_dead() {
            return Some(silent(DEAD));
        }

        match status_of_mount(mount) {
            Ok(status) => {
                let config = inquiry::origin(mount).ok().map(|origin| text(origin.config));
                let (state, margin) = (status.state.name(), Some(status.margin));
                let config = config.or_else(in_usual_places);
                Some(Row { mountpoint, pool, state, margin, space: status.space, config })
            }
            Err(failure) if mount.is_callers() || account::caller() == 0 => {
                warn(&failure.message);
                Some(silent("unknown"))
            }
            Err(_) => None,
        }
    }

    fn cells(&self) -> Vec<String> {
        let space = |part: fn(&Space) -> u64| self.space.as_ref().map(|space| bytes(part(space)));
        let cells = [
            Some(show(&self.mountpoint)),
            Some(self.state.to_owned()),
            self.margin.map(|margin| margin.to_string()),
            space(|space| space.total),
            space(|space| space.available),
            self.config.as_ref().map(show),
        ];
        cells.into_iter().map(|cell| cell.unwrap_or_else(|| "-".to_owned())).collect()
    }
}
