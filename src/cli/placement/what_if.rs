//! `peelfs what-if`.

use std::path::PathBuf;

use crate::cli::maintain::{cache_drive, drive_name};
use crate::cli::output::{Spinner, remark, say};
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::pool::{Answer, Forecast, Request};
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show};

#[derive(clap::Args)]
pub struct Args {
    /// The directories or ids of the drives to do without
    #[arg(value_name = "DIR", required = true)]
    drives: Vec<PathBuf>,
}

/// Only the paths go to standard output, so that a script can read them.
pub fn run(config: &Config, args: &Args) -> Result<Exit> {
    let forecast = ask(config, &args.drives)?;
    forecast.lost.iter().for_each(|path| say(show(path)));
    if !forecast.lost.is_empty() || !forecast.is_exact {
        return Err(Failure::new(Exit::Unavailable, summary(&forecast)));
    }
    remark(&summary(&forecast));
    Ok(Exit::Done)
}

pub fn ask(config: &Config, drives: &[PathBuf]) -> Result<Forecast> {
    // Nothing is ever lost with a cache drive.
    let mut members = Vec::new();
    for drive in drives {
        if cache_drive(config, drive)?.is_none() {
            members.push(drive_name(config, drive)?);
        }
    }

    let spinner = Spinner::new("what-if");
    let answer = control::request(config, Request::WhatIf(members), &mut |_| {
        spinner.tick();
        true
    });
    match answer? {
        Answer::WhatIf(forecast) => Ok(forecast),
        _ => Err(control::wrong_answer()),
    }
}

pub fn summary(forecast: &Forecast) -> String {
    let Forecast { lost, is_exact, absent, failing, tolerate } = forecast;
    let away = count(*absent, "drive");
    let mut lines = vec![match lost.len() {
        0 if *is_exact => format!("With {away} away, nothing would be lost."),
        0 => format!("With {away} away, some of the pool's own records would be lost."),
        paths => format!("With {away} away, {} would be lost.", count(paths, "path")),
    }];

    lines.extend(failing.iter().map(|drive| {
        format!("That counts on {drive}, which is failing. Name it too, to see what depends on it.")
    }));
    if !is_exact {
        lines.push(
            "Names and attributes would be lost too. A directory stands for all that is in it, and \
             `peelfs extract` might save some of what is listed."
                .to_owned(),
        );
    } else if absent + failing.len() > *tolerate {
        lines.push(format!(
            "The pool tolerates {tolerate}, so it would take no more writes. `peelfs extract` and \
             `peelfs mount -o ro,force` would give all that is not listed."
        ));
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_drive_that_the_forecast_counts_on_is_named() {
        let failing = vec!["/mnt/a".to_owned()];
        let said =
            summary(&Forecast { lost: vec![], is_exact: true, absent: 2, failing, tolerate: 2 });
        assert!(
            said.starts_with("With 2 drives away, nothing would be lost.\nThat counts on /mnt/a,")
        );
        assert!(said.contains("no more writes"), "{said}");
    }
}
