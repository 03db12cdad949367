//! A lane's threads as tasks of the simulated clock, which makes a run repeatable.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};
use parking_lot::Mutex;

use super::{Job, Watch};
use crate::clock::{self, simulated};

pub struct Workers {
    watch: Arc<Watch>,
    waiting: Mutex<VecDeque<Job>>,
}

impl Workers {
    pub fn new(watch: &Arc<Watch>) -> Arc<Self> {
        Arc::new(Self { watch: watch.clone(), waiting: Mutex::default() })
    }

    pub fn enqueue(self: &Arc<Self>, job: Job) {
        self.waiting.lock().push_back(job);
        self.dispatch();
    }

    fn dispatch(self: &Arc<Self>) {
        let next = || Some((self.watch.idle_thread()?, self.waiting.lock().pop_front()?));
        while let Some((worker, job)) = next() {
            simulated::task(|| {
                job(worker);
                // If the job took time, its thread looks for the next one when that has passed.
                let workers = self.clone();
                simulated::postpone(move || workers.dispatch());
            });
        }
    }
}

pub fn receive<T>(answer: &Receiver<T>, limit: Duration) -> Result<T, RecvTimeoutError> {
    let look = || {
        answer.try_recv().map_err(|error| match error {
            TryRecvError::Empty => RecvTimeoutError::Timeout,
            TryRecvError::Disconnected => RecvTimeoutError::Disconnected,
        })
    };
    look().or_else(|_| {
        clock::sleep(limit);
        look()
    })
}
