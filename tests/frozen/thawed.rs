//! An unpacked copy of a frozen pool: `drives`, `mnt`, and in `files` what the pool must hold.

use std::fs::{self, File};
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::{Outcome, Sandbox};
use crate::listing::{self, Listing, assert_same};
use crate::reader::{Files, Store, Tree, audit, snapshots};

pub const FROZEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen");

pub struct Thawed {
    sandbox: Sandbox,
    /// All copies of a pool share its lock, so their tests take turns by locking the archive.
    turn: Option<File>,
    /// The key of an encrypted pool, once it is imported.
    key: Option<Vec<u8>>,
}

impl Thawed {
    /// The files of a set, without a pool.
    pub fn files(set: &str) -> Thawed {
        let thawed = Thawed { sandbox: Sandbox::new(), turn: None, key: None };
        let unpack = format!(
            "mkdir drives away files mnt
             ((EUID == 0)) || devices=--exclude=device-*
             tar -xpf {FROZEN:?}/{set}/files.tar.gz -C files --xattrs --xattrs-include='*' ${{devices:-}}"
        );
        thawed.sh(&unpack).ok();
        thawed
    }

    pub fn pool(set: &str, name: &str) -> Thawed {
        let mut thawed = Thawed::files(set);
        let archive = format!("{FROZEN}/{set}/{name}.tar.gz");
        thawed.sh(&format!("tar -xf {archive:?} -C drives")).ok();
        thawed.turn.insert(File::open(archive).unwrap()).lock().unwrap();
        thawed
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.sandbox.root().join(path)
    }

    pub fn sh(&self, script: &str) -> Outcome {
        self.sandbox.sh(script)
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.sh(script).ok()).unwrap()
    }

    /// Writes the config.
    pub fn import(&self) {
        self.sh("peelfs import drives/*; echo 'log = \"daemon.log\"' >>peelfs.toml").ok();
    }

    /// Writes the config of an encrypted pool. Both readers then take the key from this file.
    pub fn import_with_key(&mut self, file: &str) {
        self.import();
        let file = self.path(file);
        self.sh(&format!("echo 'key_file = {file:?}' >>peelfs.toml")).ok();
        self.key = Some(fs::read(file).unwrap());
    }

    /// The drives that are present, in order of name.
    pub fn drives(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path("drives")).unwrap();
        let mut drives: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        drives.sort();
        drives
    }

    pub fn pull(&self, drives: &[PathBuf]) {
        for drive in drives {
            fs::rename(drive, self.path("away").join(drive.file_name().unwrap())).unwrap();
        }
    }

    pub fn put_back(&self) {
        self.sh("mv away/* drives").ok();
    }

    /// Runs a script in the mount and in the plain `folder`, and gives what it has modified the same
    /// time in both.
    #[track_caller]
    pub fn change(&self, folder: &str, script: &str) {
        self.sh(&format!(
            "for top in mnt {folder}; do (
                 cd $top; {script}
                 find . -newermt @1500000000 ! -newermt @4000000000 -exec touch -h -d @1 {{}} +
             ); done"
        ))
        .ok();
    }

    pub fn listing(&self, folder: &str) -> Listing {
        listing::of(&self.path(folder))
    }

    /// What `peelfs extract` writes to `out`, of a snapshot or else of the live files.
    #[track_caller]
    pub fn extract(&self, snapshot: Option<&str>) -> Listing {
        let flag = snapshot.map_or(String::new(), |name| format!("--snapshot {name}"));
        let outcome = self.sh(&format!("rm -rf out; peelfs extract {flag} out"));
        if rustix::process::geteuid().is_root() {
            outcome.ok();
        } else {
            outcome.exits(1).says(&["device-char", "device-block", "2 paths could not be written"]);
        }
        self.listing("out")
    }

    /// The same, by the reader that shares no code with peelfs.
    fn read_independently(&self, snapshot: Option<&str>) -> Listing {
        let mut store = Store::open(&self.drives());
        if let Some(key) = &self.key {
            store = store.unlock(key).expect("the key opens no slot");
        }
        let tree = Tree::read(&store);
        audit(&tree);

        let named = |name| snapshots(&tree).into_iter().find(|it| it.name == name).unwrap();
        let files = snapshot.map(|name| Files::at(&tree, named(name).horizon));
        files.unwrap_or_else(|| Files::live(&tree)).listing()
    }

    /// Both readers find in a snapshot, or else in the live files, just what is in `folder`.
    #[track_caller]
    pub fn assert_holds(&self, snapshot: Option<&str>, folder: &str) {
        eprintln!("comparing {} with {folder}", snapshot.unwrap_or("the live files"));
        let expected = self.listing(folder);
        assert_same(self.read_independently(snapshot), &expected);
        assert_same(self.extract(snapshot), &expected);
    }

    /// The names that `peelfs snapshot list` gives.
    #[track_caller]
    pub fn snapshot_names(&self) -> Vec<String> {
        let list = self.json("peelfs snapshot list --json");
        let name = |snapshot: &Value| snapshot["name"].as_str().unwrap().to_owned();
        list.as_array().unwrap().iter().map(name).collect()
    }
}
