//! Threads, as the race tests can replace them with tasks.

use std::io;

#[cfg(test)]
use crate::clock::tasks;

/// Starts a thread that nobody joins.
pub fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    #[cfg(test)]
    if tasks::is_running() {
        return tasks::spawn(name, work);
    }
    std::thread::Builder::new().name(name).spawn(work).map(drop)
}

/// Lets a race test switch to another thread here. Outside those tests it does nothing.
///
/// Locks and channels have such points already. Put one before reading shared state that is not
/// under a lock of this module, such as an atomic.
pub fn scheduling_point() {
    #[cfg(test)]
    tasks::scheduling_point();
}

/// Defines a function that lends out a variable of which each thread has its own. Unlike with
/// `thread_local!`, so has each task of a race test.
macro_rules! per_thread {
    ($(#[$doc:meta])* fn $name:ident: $type:ty = $initial:expr) => {
        $(#[$doc])*
        fn $name<R>(access: impl FnOnce(&mut $type) -> R) -> R {
            use std::cell::RefCell;

            #[cfg(test)]
            if $crate::clock::tasks::is_running() {
                shuttle::thread_local!(static OF_TASK: RefCell<$type> = RefCell::new($initial));
                return OF_TASK.with(|value| access(&mut value.borrow_mut()));
            }
            thread_local!(static OF_THREAD: RefCell<$type> = const { RefCell::new($initial) });
            OF_THREAD.with_borrow_mut(access)
        }
    };
}
pub(crate) use per_thread;
