//! I/O queues on real threads.

use std::io::{self, Read, Seek};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Sender, bounded, unbounded};

use super::io_queue::IoQueue;
use super::limits::Limits;
use super::peers::Peers;
use super::pending::Pending;
use super::watchdog::Watchdog;
use crate::drive::error::is_shortage;

const SHORT: Duration = Duration::from_millis(10);
/// Longer than any test takes, even on a loaded machine.
const LONG: Duration = Duration::from_secs(120);

fn queue(timeout: Duration) -> IoQueue {
    IoQueue::new(&Watchdog::for_prober("/mnt/slow".as_ref(), &Peers::new(timeout)), || {})
}

/// Occupies the queue's thread until the sender is dropped.
fn block(queue: &IoQueue) -> (Sender<()>, Pending<()>) {
    let (release, gate) = bounded::<()>(0);
    let (started, has_started) = bounded(1);
    let blocked = queue.submit(move || {
        started.send(()).unwrap();
        Ok(_ = gate.recv())
    });
    has_started.recv_timeout(LONG).unwrap();
    (release, blocked)
}

#[test]
fn a_hung_job_fails_its_waiter_and_cancels_the_queue() {
    let queue = queue(SHORT);
    let (release, hung) = block(&queue);
    let (ran, queued_ran) = bounded(1);
    queue.submit(move || Ok(ran.send(()).is_ok()));

    assert_eq!(hung.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
    drop(release);
    assert!(queued_ran.recv().is_err());
}

#[test]
fn a_full_queue_holds_the_submitter_back_and_keeps_the_order() {
    Limits { capacity: 2, ..Limits::NONE }.impose();
    let queue = queue(LONG);
    let (release, _) = block(&queue);
    let (submitted, was_submitted) = unbounded();
    let (ran, has_run) = unbounded();

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in 0..5 {
                let ran = ran.clone();
                queue.submit(move || Ok(ran.send(number).is_ok()));
                submitted.send(number).unwrap();
            }
        });
        assert_eq!([(); 2].map(|()| was_submitted.recv_timeout(LONG).unwrap()), [0, 1]);
        assert!(was_submitted.recv_timeout(Duration::from_millis(200)).is_err());
        drop(release);
    });
    assert_eq!([(); 5].map(|()| has_run.recv_timeout(LONG).unwrap()), [0, 1, 2, 3, 4]);
}

#[test]
fn a_full_queue_that_hangs_lets_the_submitter_go() {
    Limits { capacity: 1, ..Limits::NONE }.impose();
    let queue = queue(SHORT);
    let (_release, _) = block(&queue);

    for pending in [(); 3].map(|()| queue.submit(|| Ok(()))) {
        assert_eq!(pending.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}

#[test]
fn a_queue_without_threads_reports_a_shortage_and_one_thread_is_enough() {
    let read_with = |threads| {
        Limits { threads, ..Limits::NONE }.impose();
        let [reads, _] = Watchdog::for_drive("/mnt/a".as_ref(), &Peers::new(LONG));
        let result = IoQueue::new(&reads, || {}).submit(|| Ok(7)).wait();
        assert!(!reads.is_abandoned());
        result
    };
    assert!(is_shortage(&read_with(0).unwrap_err()));
    assert_eq!(read_with(1).unwrap(), 7);
}

#[test]
fn the_debug_log_names_the_slow_drive_under_the_request_that_waited() {
    let file = Arc::new(tempfile::tempfile().unwrap());
    let log = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
    let log = log.with_span_events(tracing_subscriber::fmt::format::FmtSpan::CLOSE);
    let queue = queue(LONG);
    let (_release, blocked) = block(&queue);

    // With a single subscriber, tracing lets whichever thread first reaches a log statement decide
    // for all threads whether it is on. That could be the thread of another test.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    tracing::subscriber::with_default(log.with_writer(file.clone()).finish(), || {
        let _request = tracing::debug_span!("fsync").entered();
        assert!(blocked.poll().is_none());
    });

    let mut text = String::new();
    (&*file).rewind().and_then(|()| (&*file).read_to_string(&mut text)).unwrap();
    assert!(text.contains("fsync:drive{path=/mnt/slow io=probe}"), "{text}");
}
