//! Probing paths that may hang.
//!
//! A system call on a hung drive cannot be interrupted. So it is made on another thread, which the
//! caller abandons after a time-out.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::threads;

/// Runs `body` on another thread, and gives up on it after `limit`.
pub fn within<T: Send + 'static>(
    limit: Duration,
    body: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    start(body).recv_timeout(limit).ok()
}

/// Like [`within`], but `body` never runs on the caller's thread, so it may change its thread for
/// good. The result is also `None` if no thread can be started.
pub fn isolated<T: Send + 'static>(
    limit: Duration,
    body: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    threads::spawn("probe", move || drop(sender.send(body()))).ok()?;
    receiver.recv_timeout(limit).ok()
}

/// Probes all paths at once. `None` stands for one that did not answer within `limit`.
pub fn each<T: Send + 'static>(
    paths: &[PathBuf],
    limit: Duration,
    probe: fn(&Path) -> T,
) -> Vec<Option<T>> {
    let deadline = Instant::now() + limit;
    let answers: Vec<_> = paths.iter().cloned().map(|path| start(move || probe(&path))).collect();
    answers.iter().map(|answer| answer.recv_deadline(deadline).ok()).collect()
}

/// Runs `body` on another thread, or on this one if none can be started. Its result comes through
/// the channel.
pub fn start<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> crossbeam_channel::Receiver<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    let job = move || drop(sender.send(body()));

    // The job is handed over only once the thread runs, so that it is not lost with a failed start.
    let (hand_over, handed) = crossbeam_channel::bounded::<Box<dyn FnOnce() + Send>>(1);
    match threads::spawn("probe", move || handed.recv().map_or((), |job| job())) {
        Ok(()) => drop(hand_over.send(Box::new(job))),
        // Risking a hang is better than blaming a drive for this process's shortage of threads.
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
