//! Steps that the tests of media pools share.

use serde_json::Value;

use crate::harness::{Files, MIB, Pool, eventually};

/// Writes so many films of 1 to 4 MiB, named by their numbers.
pub fn films(pool: &Pool, count: usize) -> Files {
    let mut files = Files::new(pool, "films");
    (0..count)
        .for_each(|number| files.write(&number.to_string(), MIB + number * 777_777 % (3 * MIB)));
    files
}

/// The output of `where --json`.
#[track_caller]
pub fn locate(pool: &Pool, path: &str) -> Value {
    serde_json::from_str(&pool.sh(&format!("peelfs where --json {path}")).ok()).unwrap()
}

/// The indexes of the drives that a file is read from.
#[track_caller]
pub fn drives_of(pool: &Pool, path: &str) -> Vec<usize> {
    let index = |path: &Value| pool.drives.iter().position(|it| it.path.to_str() == path.as_str());
    locate(pool, path)["drives"].as_array().unwrap().iter().map(|it| index(it).unwrap()).collect()
}

/// Also checks that the pool is none the worse for it.
#[track_caller]
pub fn await_cache(pool: &Pool, state: &str) {
    eventually(&format!("the cache drive is {state}"), || {
        pool.status()["cache_drives"][0]["state"] == state
    });
    let status = pool.status();
    assert!(status["state"] == "healthy" && status["margin"] == status["tolerate"], "{status:#}");
}
