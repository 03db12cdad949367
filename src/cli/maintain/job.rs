//! `peelfs job`.

use crate::cli::output::say;
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::pool::{Answer, JobRequest, Request};
use crate::failure::{Exit, Result};

#[derive(clap::Subcommand)]
pub enum JobCommand {
    /// Hold the running job where it is, until `job resume` or the next mount
    Pause,
    /// Let a paused job go on
    Resume,
    /// Stop the running or paused job, and say what is left of its work
    Cancel,
}

impl JobCommand {
    pub fn run(&self, config: &Config) -> Result<Exit> {
        let request = Request::Job(match self {
            Self::Pause => JobRequest::Pause,
            Self::Resume => JobRequest::Resume,
            Self::Cancel => JobRequest::Cancel,
        });
        let Answer::Lines(lines) = control::request(config, request, &mut |_| true)? else {
            return Err(control::wrong_answer());
        };
        lines.iter().for_each(say);
        Ok(Exit::Done)
    }
}
