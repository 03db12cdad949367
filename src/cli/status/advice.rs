//! What to type next.

use crate::daemon::status::{Drive, State, Status};
use crate::printable::{show, word};

pub fn next_steps(status: &Status) -> Vec<String> {
    let mut steps: Vec<String> = Vec::new();
    let members = || status.drives.iter().filter(|drive| drive.member);
    if status.damaged {
        steps.push("Some data is beyond repair. List the files with: peelfs scrub".into());
    } else if status.state == State::Unavailable {
        // A replacement cannot be rebuilt from too few drives.
        let away = members().filter(|drive| drive.is_away());
        let away: Vec<String> = away.map(|drive| show(&drive.path)).collect();
        if !away.is_empty() {
            steps.push(format!("Bring back some of {}.", away.join(", ")));
        }
        steps.push("To save what is still readable: peelfs extract DEST".into());
        return steps;
    }
    steps.extend(members().filter_map(for_drive));
    let lags = members().any(|drive| drive.state == "healing");
    if status.job.is_none() && (lags || (status.state == State::Degraded && steps.is_empty())) {
        steps.push("To restore the margin now: peelfs heal".into());
    }
    if status.space.as_ref().is_some_and(|space| space.available < space.total / 20) {
        steps.push("The pool is nearly full. Delete files, or run: peelfs drive add DIR".into());
    }
    steps
}

fn for_drive(drive: &Drive) -> Option<String> {
    let (name, path) = (show(&drive.path), word(&drive.path));
    let replace = format!("peelfs drive replace {path} NEW");
    Some(match &*drive.state {
        "missing" => format!("Bring {name} back and it heals by itself, or run: {replace}"),
        "offline" => format!("To take {name} back: peelfs drive online {path}"),
        "failing" => format!("Check {name}, then run `peelfs drive online {path}`, or: {replace}"),
        "foreign" => format!("Put the pool's own drive back at {name}, or run: {replace}"),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replacing_is_suggested_only_while_it_can_work() {
        let mut status = super::super::example();
        assert!(next_steps(&status).concat().contains("drive replace"));
        status.state = State::Unavailable;
        let steps = next_steps(&status).concat();
        assert!(steps.contains("extract") && !steps.contains("drive replace"));
    }

    #[test]
    fn a_healthy_pool_needs_nothing_and_a_lagging_one_needs_heal() {
        let mut status = super::super::example();
        status.drives.pop();
        assert_eq!(next_steps(&status), ["To restore the margin now: peelfs heal"]);
        status.state = State::Healthy;
        assert!(next_steps(&status).is_empty());
    }
}
