//! The real pool: its drives, its daemon and its commands.
//!
//! It shares only the cleaning up with the harness of tests/mounted. A soak runs for any length of
//! time, on any binary, and keeps the daemon as its child to learn how that ends.

mod drive;
#[path = "../../mounted/harness/needs.rs"]
#[allow(dead_code, reason = "the soak has only some of the needs")]
pub mod needs;
mod pool;
mod site;
#[path = "../../mounted/harness/sockets.rs"]
mod sockets;
#[path = "../../mounted/harness/teardown.rs"]
mod teardown;

use std::time::{Duration, Instant};

pub use pool::Pool;

/// Whether `condition` came to hold within `limit`.
pub fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        if condition() {
            return true;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    condition()
}
