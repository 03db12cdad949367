//! Pausing, resuming and cancelling jobs, and saying what follows from that.

mod aftermath;

use super::request::{Answer, JobRequest};
use super::running::Pool;
use crate::daemon::monitor::status::{State, is_gaining_protection};
use crate::failure::{Failure, Result};

const IS_LATE: &str = "A job is still in the middle of a step, and stops at the end of that.";

pub fn execute(pool: &Pool, request: JobRequest) -> Result<Answer> {
    let lines = match request {
        JobRequest::Pause => pause(pool)?,
        JobRequest::Resume => resume(pool)?,
        JobRequest::Cancel => cancel(pool)?,
    };
    Ok(Answer::Lines(lines))
}

fn pause(pool: &Pool) -> Result<Vec<String>> {
    let is_at_rest = pool.upkeep().pause();
    let paused = pool.upkeep().paused();
    if paused.is_empty() {
        return Err(Failure::failed("no job is running, so none was paused"));
    }
    tracing::info!("paused {}", paused.join(" and "));

    let until = if pool.mountpoint().is_some() { " or the next mount" } else { "" };
    let mut lines =
        vec![format!("Paused {} until `peelfs job resume`{until}.", paused.join(" and "))];
    lines.extend((!is_at_rest).then(|| IS_LATE.to_owned()));

    let health = pool.store().health();
    if is_gaining_protection(&health) {
        lines
            .push(format!("Nothing is lost, and the margin stays at {} meanwhile.", health.margin));
    } else if paused.contains(&"heal") && State::of(&health) == State::Healthy {
        lines.push("Nothing is healed meanwhile, even if a drive comes to need it.".to_owned());
    } else if paused.contains(&"heal") {
        lines.push("Nothing is healed meanwhile, so the pool stays degraded.".to_owned());
    } else if paused.contains(&"reshape") && health.margin < health.tolerate as i32 {
        lines.push("The pool is degraded, and may need this work to regain its margin.".to_owned());
    }
    Ok(lines)
}

fn resume(pool: &Pool) -> Result<Vec<String>> {
    let resumed = pool.upkeep().resume();
    if resumed.is_empty() {
        return Err(Failure::failed("no job is paused, so none was resumed"));
    }
    tracing::info!("resumed {}", resumed.join(" and "));
    Ok(vec![format!("Resumed {}.", resumed.join(" and "))])
}

fn cancel(pool: &Pool) -> Result<Vec<String>> {
    let cancelled = pool.upkeep().cancel().map_err(|error| {
        Failure::from(error)
            .and("The jobs were stopped, but that could not be recorded, so they may start again.")
    })?;
    if cancelled.jobs.is_empty() {
        return Err(Failure::failed(
            "no job is running or waiting to go on, so none was cancelled",
        ));
    }

    let mut lines = aftermath::describe(pool.store(), &cancelled);
    lines.extend(cancelled.is_late.then(|| IS_LATE.to_owned()));
    Ok(lines)
}
