//! A channel whose waits also work in the simulator and in the race tests.

#[cfg(test)]
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Select, SendTimeoutError};
#[cfg(test)]
use crossbeam_channel::{TryRecvError, TrySendError};

#[cfg(test)]
use crate::clock::{self, tasks, tasks::Signal};

pub struct Sender<T> {
    inner: crossbeam_channel::Sender<T>,
    #[cfg(test)]
    signals: Signals,
}

pub struct Receiver<T> {
    inner: crossbeam_channel::Receiver<T>,
    #[cfg(test)]
    signals: Signals,
}

pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    wrap(crossbeam_channel::bounded(capacity))
}

pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    wrap(crossbeam_channel::unbounded())
}

fn wrap<T>(
    (sender, receiver): (crossbeam_channel::Sender<T>, crossbeam_channel::Receiver<T>),
) -> (Sender<T>, Receiver<T>) {
    #[cfg(test)]
    let signals = Signals::default();
    let sender = Sender {
        inner: sender,
        #[cfg(test)]
        signals: signals.clone(),
    };
    let receiver = Receiver {
        inner: receiver,
        #[cfg(test)]
        signals,
    };
    (sender, receiver)
}

impl<T> Sender<T> {
    /// Sends without waiting. The value is dropped if the channel is full or nobody listens.
    pub fn offer(&self, value: T) {
        let _ = self.inner.try_send(value);
        #[cfg(test)]
        self.signals.readable().wake();
    }

    pub fn send_timeout(&self, value: T, limit: Duration) -> Result<(), SendTimeoutError<T>> {
        #[cfg(test)]
        if tasks::is_running() {
            return self.send_from_task(value, limit);
        }
        self.inner.send_timeout(value, limit)
    }
}

impl<T> Receiver<T> {
    pub fn is_empty(&self) -> bool {
        self.inner.is_empty()
    }

    /// The next value, or `None` once the sender is gone.
    pub fn recv(&self) -> Option<T> {
        #[cfg(test)]
        if tasks::is_running() {
            return self.recv_in_task(None).ok();
        }
        self.inner.recv().ok()
    }

    pub fn recv_timeout(&self, limit: Duration) -> Result<T, RecvTimeoutError> {
        #[cfg(test)]
        if tasks::is_running() {
            return self.recv_in_task(Some(limit));
        } else if clock::simulated::is_running() {
            return self.recv_in_simulator(limit);
        }
        self.inner.recv_timeout(limit)
    }

    /// The next value, if it comes within `limit`. This goes to sleep at once, where
    /// [`Receiver::recv_timeout`] would spin first, on a core that another thread may be waiting for.
    pub fn recv_without_spinning(&self, limit: Duration) -> Option<T> {
        #[cfg(test)]
        if tasks::is_running() {
            return self.recv_in_task(Some(limit)).ok();
        }
        let mut select = Select::new();
        select.recv(&self.inner);
        select.select_timeout(limit).ok()?.recv(&self.inner).ok()
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self {
            inner: self.inner.clone(),
            #[cfg(test)]
            signals: self.signals.clone(),
        }
    }
}

/// What the tasks at the two ends of a channel wait for. Only the addresses of the bytes matter.
#[cfg(test)]
#[derive(Clone, Default)]
struct Signals(Arc<[u8; 2]>);

#[cfg(test)]
impl Signals {
    fn readable(&self) -> Signal {
        Signal::of(&self.0[0])
    }

    fn writable(&self) -> Signal {
        Signal::of(&self.0[1])
    }
}

#[cfg(test)]
impl<T> Sender<T> {
    fn send_from_task(&self, value: T, limit: Duration) -> Result<(), SendTimeoutError<T>> {
        let mut unsent = Some(value);
        let attempt = || match self.inner.try_send(unsent.take()?) {
            Ok(()) => Some(Ok(())),
            Err(TrySendError::Disconnected(back)) => {
                Some(Err(SendTimeoutError::Disconnected(back)))
            }
            Err(TrySendError::Full(back)) => {
                unsent = Some(back);
                None
            }
        };
        let result = tasks::wait(self.signals.writable(), Some(limit), attempt);

        self.signals.readable().wake();
        result.unwrap_or_else(|| Err(SendTimeoutError::Timeout(unsent.expect("it was not sent"))))
    }
}

#[cfg(test)]
impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.signals.readable().wake();
    }
}

#[cfg(test)]
impl<T> Receiver<T> {
    /// `None` if there is no value yet, but one may still come.
    fn try_recv(&self) -> Option<Result<T, RecvTimeoutError>> {
        match self.inner.try_recv() {
            Ok(value) => Some(Ok(value)),
            Err(TryRecvError::Disconnected) => Some(Err(RecvTimeoutError::Disconnected)),
            Err(TryRecvError::Empty) => None,
        }
    }

    fn recv_in_task(&self, limit: Option<Duration>) -> Result<T, RecvTimeoutError> {
        let result = tasks::wait(self.signals.readable(), limit, || self.try_recv());
        self.signals.writable().wake();
        result.unwrap_or(Err(RecvTimeoutError::Timeout))
    }

    fn recv_in_simulator(&self, limit: Duration) -> Result<T, RecvTimeoutError> {
        let result = self.try_recv().or_else(|| {
            clock::sleep(limit);
            self.try_recv()
        });
        result.unwrap_or(Err(RecvTimeoutError::Timeout))
    }
}
