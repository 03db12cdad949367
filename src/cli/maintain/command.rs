//! Having a request done, with a progress bar, and printing its outcome.

use super::outcome::{summary, verdict};
use crate::cli::output::{Progress, Spinner, say, warn};
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::pool::{Report, Request};
use crate::failure::{Exit, Result};
use crate::printable::show;

pub fn run(config: &Config, request: Request) -> Result<Exit> {
    let report = perform(config, request.clone())?;
    let verdict = verdict(&report);

    // A scrub's summary only gives counts. The others claim success, so they need a good verdict.
    if verdict.is_ok() || matches!(request, Request::Scrub) {
        say(summary(&request, &report));
    }
    report.damaged.iter().for_each(|path| say(format!("damaged: {}", show(path))));
    report.unreachable.iter().for_each(|path| say(format!("out of reach: {}", show(path))));
    verdict
}

pub fn scrub_as_json(config: &Config) -> Result<Exit> {
    let report = perform(config, Request::Scrub)?;
    say(format!("{:#}", serde_json::json!(report)));
    verdict(&report)
}

fn perform(config: &Config, request: Request) -> Result<Report> {
    let report = if matches!(request, Request::AddCache(_)) {
        // Filling is no job, and its size is not known beforehand.
        let spinner = Spinner::new("filling the cache drive");
        control::maintain(config, request, &mut |_| spinner.tick())?
    } else {
        let progress = Progress::new();
        control::maintain(config, request, &mut |job| progress.show(job))?
    };
    report.warnings.iter().for_each(|warning| warn(warning));
    Ok(report)
}
