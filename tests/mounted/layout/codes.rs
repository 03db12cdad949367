//! Every family of codes, and every code file that is shipped, as a pool.

use std::fs;

use serde_json::Value;

use crate::gauges::{segments, without_each};
use crate::harness::{Files, MIB, Sandbox, Tmpfs, subsets};

/// With more ways than this to lose drives, a sample is tried.
const MOST_SETS: usize = 35;

fn survives_its_losses(sandbox: &Sandbox, spec: &str) {
    eprintln!("the code {spec}");
    let code = sandbox.sh(&format!("peelfs code show --json {spec:?}"));
    let code: Value = serde_json::from_str(&code.ok()).unwrap();
    let width = code["columns"].as_array().unwrap().len();
    let tolerate = code["tolerate"].as_u64().unwrap();
    let mut sets = subsets(width, tolerate as usize);
    fastrand::Rng::with_seed(6).shuffle(&mut sets);
    if sets.len() > MOST_SETS {
        sets.truncate(12);
    }

    let pool = sandbox.pool(width, Tmpfs(64), &format!("--code {spec:?}"));
    pool.mount();
    let mut files = Files::sample(&pool, "files", 3);
    assert_eq!(pool.status()["margin"], tolerate);
    pool.pull(&sets[0]);
    files.write("healed", MIB + 1);
    files.verify();
    pool.put_back(&sets[0]);
    pool.sh("peelfs heal").ok();
    pool.await_state("healthy", tolerate);
    pool.unmount();
    assert!(segments(&pool).values().any(|on| on.len() == width));
    without_each(&pool, &sets, || files.verify());
}

fn all_survive(specs: &[&str]) {
    let sandbox = sandbox!(Root);
    for spec in specs {
        survives_its_losses(&sandbox, spec);
    }
}

#[test]
fn the_codes_that_auto_chooses_survive_their_losses() {
    all_survive(&[
        "mirror:n=3",
        "parity:n=4",
        "bcode:n=5",
        "any2:n=6",
        "shift:n=8,t=3",
        "shift:n=9,t=4",
    ]);
}

#[test]
fn flat_codes_survive_one_to_four_losses() {
    all_survive(&["flat:k=3,t=1", "flat:k=4,t=2", "flat:k=4,t=3", "flat:k=4,t=4"]);
}

#[test]
fn glued_and_lt_codes_survive_their_losses() {
    all_survive(&["glued:nodes=5", "glued:nodes=8", "glued:nodes=9", "lt:n=5,k=3,rows=4,seed=1"]);
}

#[test]
fn every_shipped_code_file_survives_its_losses() {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/codes")).unwrap();
    let paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    let specs: Vec<_> = paths.iter().map(|path| path.to_str().unwrap()).collect();
    assert!(specs.len() >= 10);
    all_survive(&specs);
}

#[test]
fn a_pool_does_not_need_the_file_that_its_code_came_from() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(64); 3]);
    let code = r#"tolerate = 1
        columns = [["v1", "v2"], ["v3"], ["v1^v3", "v2"]]"#;
    fs::write(pool.folder.join("mine.toml"), code).unwrap();
    pool.init("--code mine.toml");
    pool.sh("rm mine.toml; peelfs mount mnt").ok();
    let files = Files::sample(&pool, "files", 5);
    pool.unmount();
    without_each(&pool, &subsets(3, 1), || files.verify());
}

#[test]
fn init_and_recode_refuse_a_code_that_does_not_verify() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(64); 4]);
    // It survives every pair of losses but that of columns 2 and 4.
    let code = r#"tolerate = 2
        columns = [["v1"], ["v2"], ["v1"], ["v1^v2"]]"#;
    fs::write(pool.folder.join("weak.toml"), code).unwrap();
    let is_refused = |command: &str| {
        let refusal = pool.sh(&format!("peelfs {command} --code weak.toml"));
        refusal.exits(1).says(&["weak"]);
    };
    is_refused("init d{0..3}");
    assert_eq!(pool.sh("find d? -mindepth 1").ok(), "");
    assert!(!pool.folder.join("peelfs.toml").exists());

    pool.init("--tolerate 1");
    pool.mount();
    let files = Files::sample(&pool, "files", 2);
    let before = pool.sh("cat peelfs.toml").ok();
    is_refused("recode");
    files.verify();
    pool.unmount();
    is_refused("recode");
    assert_eq!(pool.sh("cat peelfs.toml").ok(), before);
    assert_eq!(pool.status()["code"], "parity:n=4");
}
