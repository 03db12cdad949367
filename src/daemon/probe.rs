//! Looking at paths that may hang.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Runs `body` on another thread, and gives up on it after `limit`.
pub fn within<T: Send + 'static>(
    limit: Duration,
    body: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    start(body).recv_timeout(limit).ok()
}

/// Like [`within`], for a `body` that leaves its thread unfit for other work. It gives `None` also
/// when no thread can be started.
pub fn apart<T: Send + 'static>(
    limit: Duration,
    body: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    super::spawn("probe", move || drop(sender.send(body()))).ok()?;
    receiver.recv_timeout(limit).ok()
}

/// Looks at all paths at once. `None` stands for one that did not answer within `limit`.
pub fn each<T: Send + 'static>(
    paths: &[PathBuf],
    limit: Duration,
    look: fn(&Path) -> T,
) -> Vec<Option<T>> {
    let deadline = Instant::now() + limit;
    let answers: Vec<_> = paths.iter().cloned().map(|path| start(move || look(&path))).collect();
    answers.iter().map(|answer| answer.recv_deadline(deadline).ok()).collect()
}

/// Runs `body` on another thread. Its result comes through the channel.
pub fn start<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> crossbeam_channel::Receiver<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    let job = move || drop(sender.send(body()));

    // The job is handed over only once the thread runs, so that it is not lost with a failed start.
    let (hand_over, handed) = crossbeam_channel::bounded::<Box<dyn FnOnce() + Send>>(1);
    match super::spawn("probe", move || handed.recv().map_or((), |job| job())) {
        Ok(()) => drop(hand_over.send(Box::new(job))),
        // To risk a hang is better than to call a path silent because of our own shortage.
        Err(_) => job(),
    }
    receiver
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hung_path_costs_only_its_own_answer() {
        let answers = each(&["hung".into(), "fine".into()], Duration::from_secs(1), |path| {
            if path == "hung" {
                std::thread::sleep(Duration::MAX);
            }
            path.to_owned()
        });
        assert_eq!(answers, [None, Some("fine".into())]);
    }
}
