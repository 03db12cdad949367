//! A queue's threads in the single-threaded simulator.
//!
//! A job runs on the thread that submits it, as soon as one of the queue's imagined threads is free.
//! There is no limit on waiting jobs and no idle callback. The race tests run the real threads' code.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::activity::{Activity, Job};
use crate::clock::simulated;

pub struct InlineWorkers {
    activity: Arc<Activity>,
    threads: Range<usize>,
    waiting: Mutex<VecDeque<Job>>,
}

impl InlineWorkers {
    pub fn new(activity: &Arc<Activity>, threads: Range<usize>) -> Arc<Self> {
        Arc::new(Self { activity: activity.clone(), threads, waiting: Mutex::default() })
    }

    pub fn enqueue(self: &Arc<Self>, job: Job) {
        self.waiting.lock().push_back(job);
        self.dispatch();
    }

    fn dispatch(self: &Arc<Self>) {
        let idle = || self.threads.clone().find(|&thread| self.activity.is_idle(thread));
        let next = || Some((idle()?, self.waiting.lock().pop_front()?));
        while let Some((thread, job)) = next() {
            simulated::run_ahead(|| {
                crate::sync::as_another_thread(|| job(thread));
                // If the job took time, its thread takes the next one when that has passed.
                let workers = self.clone();
                simulated::postpone(move || workers.dispatch());
            });
        }
    }
}
