//! A status for the tests of the printers.

use crate::daemon::monitor::status::{Drive, Space, State, Status};

/// A degraded pool, one of whose drives has a path that needs escaping.
pub fn example() -> Status {
    let drive = |path: &str, state: &str| Drive {
        path: path.into(),
        state: state.into(),
        member: true,
        ..Drive::default()
    };
    Status {
        state: State::Degraded,
        margin: 1,
        mounted: true,
        mountpoint: Some("/pool".into()),
        pool: "ab".into(),
        code: "bcode:n=6".into(),
        tolerate: 2,
        space: Some(Space { total: 4 << 30, available: 3 << 30, files: Some(7) }),
        drives: vec![
            Drive {
                size: 1 << 30,
                free: 1 << 29,
                used: 1 << 28,
                checksum_errors: 2,
                bytes_read: 4 << 20,
                ..drive("/mnt/é", "online")
            },
            drive("/mnt/b \"\\\n", "missing"),
        ],
        ..Status::default()
    }
}
