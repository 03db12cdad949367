//! Having a request about snapshots done.

use crate::cli::output::Spinner;
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::pool::{Answer, Request, SnapshotAnswer, SnapshotRequest, Update};
use crate::failure::Result;

/// `output` is given the request's output, if it has any, and returns whether it takes more.
pub fn ask(
    config: &Config,
    request: SnapshotRequest,
    output: &mut dyn FnMut(&[u8]) -> bool,
) -> Result<SnapshotAnswer> {
    let spinner = Spinner::new(&request);
    let answer =
        control::request(config, Request::Snapshots(request), &mut |update| match update {
            Update::Working(_) => {
                spinner.tick();
                true
            }
            Update::Output(bytes) => {
                spinner.add(bytes.len() as u64);
                output(&bytes)
            }
        })?;

    match answer {
        Answer::Snapshots(answer) => Ok(answer),
        _ => Err(control::wrong_answer()),
    }
}
