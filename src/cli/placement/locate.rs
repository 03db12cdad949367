//! `peelfs where`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use console::style;

use super::drawing;
use crate::cli::mounting::point::resolved;
use crate::cli::output::{Spinner, align, bytes, say};
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::host::mounts;
use crate::daemon::pool::{Answer, FileReport, Request};
use crate::failure::{Exit, Result};
use crate::printable::{count, show};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file in the mounted pool, or its path from the pool's root
    pub path: PathBuf,
}

pub fn run(config: &Config, args: &Args) -> Result<Exit> {
    let report = ask(config, &args.path)?;
    say(if args.json { format!("{:#}", serde_json::json!(report)) } else { render(&report) });
    Ok(if report.readable { Exit::Done } else { Exit::Unavailable })
}

pub fn ask(config: &Config, path: &Path) -> Result<FileReport> {
    let (request, spinner) = (Request::Where(in_pool(config, path)?), Spinner::new("where"));
    let answer = control::request(config, request, &mut |_| {
        spinner.tick();
        true
    });
    match answer? {
        Answer::Where(report) => Ok(report),
        _ => Err(control::wrong_answer()),
    }
}

/// A path that leads into a mount of the pool loses the mount point. Any other is taken as it is.
fn in_pool(config: &Config, path: &Path) -> Result<OsString> {
    let real = resolved(path)?;
    let mounts = mounts::all_of(config.pool()?).filter(|mount| real.starts_with(&mount.point));
    let inside = mounts
        .max_by_key(|mount| mount.point.as_os_str().len())
        .and_then(|mount| Some(mount.root.join(real.strip_prefix(&mount.point).ok()?)));
    Ok(inside
        .unwrap_or_else(|| path.components().filter(|it| it.as_os_str() != ".").collect())
        .into())
}

pub fn render(report: &FileReport) -> String {
    let place = match &report.drives[..] {
        [] => "has no data, only a name and attributes".to_owned(),
        [drive] => format!("is whole on {}", show(drive)),
        drives => format!("is spread over {} drives", drives.len()),
    };
    let margin = match report.margin {
        _ if !report.readable => "none: some of it cannot be read now".to_owned(),
        0 => "0: it can be read, but may be lost with one more drive".to_owned(),
        margin => format!("{margin}: it survives losing any {}", count(margin, "more drive")),
    };

    let list = |drives: &[String]| drives.iter().map(show).collect::<Vec<_>>().join(", ");
    let stored = format!(
        "{}, stored as {} in {}",
        bytes(report.size),
        bytes(report.stored),
        count(report.runs as usize, "run")
    );
    let facts = [
        ("size", stored),
        ("code", report.code.iter().map(show).collect()),
        ("drives", list(&report.drives)),
        ("parity on", list(&report.parity_drives)),
        ("margin", margin),
    ];
    let facts = facts.into_iter().filter(|(_, fact)| !fact.is_empty());
    let facts: Vec<_> =
        facts.map(|(name, fact)| vec![style(name).dim().to_string(), fact]).collect();

    let mut lines = vec![format!("{} {place}.", show(&report.path)), String::new()];
    lines.extend(align(&facts));
    lines.extend(report.stripe.iter().flat_map(drawing::draw));
    lines.join("\n")
}
