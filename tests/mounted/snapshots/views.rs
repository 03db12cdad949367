//! Ways to look at a pool's snapshots, and to compare trees of files.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{lgetxattr, llistxattr};
use serde_json::Value;
use twox_hash::XxHash3_64;

use crate::harness::{Pool, read_uncached};

/// Where the snapshots appear, seen from a pool's folder.
pub const SNAPSHOTS: &str = "mnt/.peelfs/snapshots";

/// The root of a snapshot of the mounted pool.
pub fn snapshot(pool: &Pool, name: &str) -> PathBuf {
    pool.folder.join(SNAPSHOTS).join(name)
}

/// What a command prints as JSON.
#[track_caller]
pub fn json(pool: &Pool, command: &str) -> Value {
    serde_json::from_str(&pool.sh(&format!("peelfs {command} --json")).ok()).unwrap()
}

#[track_caller]
pub fn list(pool: &Pool) -> Vec<Value> {
    json(pool, "snapshot list").as_array().unwrap().clone()
}

/// The oldest comes first.
#[track_caller]
pub fn names(pool: &Pool) -> Vec<String> {
    list(pool).iter().map(|item| item["name"].as_str().unwrap().to_owned()).collect()
}

/// The bytes that only snapshots hold, by `status`.
#[track_caller]
pub fn held(pool: &Pool) -> u64 {
    pool.status()["snapshots"]["held"].as_u64().unwrap()
}

/// Every path under a directory, with all that a faithful copy has to keep of it.
#[derive(PartialEq)]
pub struct Tree(BTreeMap<PathBuf, String>);

impl Tree {
    pub fn of(root: &Path) -> Tree {
        let (mut found, mut first_names) = (BTreeMap::new(), HashMap::new());
        let mut queue = BTreeSet::from([PathBuf::new()]);

        while let Some(name) = queue.pop_first() {
            let path = root.join(&name);
            let stat = fs::symlink_metadata(&path).unwrap();
            if stat.is_dir() {
                let entries = fs::read_dir(&path).unwrap();
                queue.extend(entries.map(|entry| name.join(entry.unwrap().file_name())));
            }

            let first_name = first_names.entry(stat.ino()).or_insert_with(|| name.clone());
            found.insert(name, format!("{} is {first_name:?}", describe(&path, &stat)));
        }
        Tree(found)
    }

    /// Requires that the files under `root` are these.
    #[track_caller]
    pub fn is_at(&self, root: &Path) {
        let found = Tree::of(root);
        for name in self.0.keys().chain(found.0.keys()) {
            assert_eq!(found.0.get(name), self.0.get(name), "{name:?} in {root:?}");
        }
    }
}

fn describe(path: &Path, stat: &fs::Metadata) -> String {
    let contents = match stat.file_type() {
        kind if kind.is_file() => {
            let hash = XxHash3_64::oneshot(&read_uncached(path).unwrap());
            format!("{} bytes with hash {hash:x}", stat.len())
        }
        kind if kind.is_symlink() => format!("target {:?}", fs::read_link(path).unwrap()),
        _ => format!("device {:x}", stat.rdev()),
    };
    format!(
        "mode {:o}, owner {}:{}, {} links, time {}.{:09}, {contents}, xattrs {:?}",
        stat.mode(),
        stat.uid(),
        stat.gid(),
        stat.nlink(),
        stat.mtime(),
        stat.mtime_nsec(),
        xattrs(path)
    )
}

/// ACLs are among them.
fn xattrs(path: &Path) -> BTreeMap<String, String> {
    let (mut names, mut value) = ([0; 4096], [0; 8192]);
    let length = llistxattr(path, &mut names).unwrap();
    let names = names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let with_value = names.map(|name| {
        let length = lgetxattr(path, name, &mut value).unwrap();
        (name.escape_ascii().to_string(), value[..length].escape_ascii().to_string())
    });
    with_value.collect()
}
