//! Having a request done, with a progress bar, and printing its outcome.

use super::interrupt::{self, Interrupt};
use super::outcome::{summary, verdict};
use crate::cli::output::{Progress, Spinner, say, warn};
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::monitor::status::Job;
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
    let typed = Typed::of(&request);
    // The size of a fill is not known beforehand.
    let is_fill =
        matches!(request, Request::AddCache(_) | Request::AddSeveral { as_caches: true, .. });
    let mut spinner = is_fill.then(|| Spinner::new("drive add --cache"));
    let (mut bar, mut interrupt) = ((!is_fill).then(Progress::new), Interrupt::default());

    let report = control::maintain(config, request, &mut |job| {
        let Some(typed) = &typed else { return };
        if let Some(signal) = interrupt.poll() {
            (spinner, bar) = (None, None);
            interrupt::leave(signal, typed.command, config);
        }
        spinner.iter().for_each(Spinner::tick);
        bar.as_ref().inspect(|bar| bar.show(job.map(|job| typed.rename(job))));
    });
    drop((spinner, bar));

    report.inspect(|report| report.warnings.iter().for_each(|warning| warn(warning)))
}

/// A command that starts a job, as the user knows it.
struct Typed {
    command: &'static str,
    /// What the pool calls the jobs that do its work.
    jobs: &'static [&'static str],
}

impl Typed {
    fn of(request: &Request) -> Option<Self> {
        const RESHAPING: &[&str] = &["reshape", "heal"];
        let (command, jobs): (_, &[&str]) = match request {
            Request::Heal => ("heal", &["heal"]),
            Request::Scrub => ("scrub", &["scrub"]),
            Request::Compact => ("compact", &["compact"]),
            Request::Rebalance => ("rebalance", RESHAPING),
            Request::Recode(_) | Request::Recompress(..) | Request::Relayout(..) => {
                ("recode", RESHAPING)
            }
            Request::Remove(_) => ("drive remove", RESHAPING),
            Request::Replace { .. } => ("drive replace", RESHAPING),
            Request::AddCache(_) | Request::AddSeveral { as_caches: true, .. } => {
                ("drive add --cache", &[])
            }
            _ => return None,
        };
        Some(Self { command, jobs })
    }

    /// Gives a job the command's name. If the figures are those of other work, that is named too.
    fn rename(&self, job: Job) -> Job {
        let name = match self.jobs.contains(&&*job.name) {
            true => self.command.to_owned(),
            false => format!("{} (now: {})", self.command, job.name),
        };
        Job { name, ..job }
    }
}

#[test]
fn a_bar_has_the_name_of_the_command_and_owns_up_to_other_work() {
    let name = |request, job: &str| {
        let job = Job { name: job.to_owned(), done: 0, total: 0, paused: false };
        Typed::of(&request).unwrap().rename(job).name
    };
    assert_eq!(name(Request::Rebalance, "reshape"), "rebalance");
    assert_eq!(
        name(Request::Replace { old: "a".into(), new: "b".into() }, "heal"),
        "drive replace"
    );
    assert_eq!(name(Request::Scrub, "heal"), "scrub (now: heal)");
}
