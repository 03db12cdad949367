//! A small drive that can be pulled, put back, rotted and wiped.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;
use rustix::mount::{UnmountFlags, mount_bind, unmount};

use super::site::Site;
use crate::model::noise;

const SIZE: &str = "64M";

pub struct Drive {
    /// Where peelfs sees it, as a bind mount of `backing`.
    pub path: PathBuf,
    /// Where its filesystem stays mounted.
    backing: PathBuf,
}

impl Drive {
    /// Every third drive is ext4 on a loop device and the others are tmpfs, so that they differ in
    /// size and in speed.
    pub fn new(site: &Site, folder: &Path, index: usize) -> Drive {
        let path = folder.join(format!("d{index}"));
        let drive = Drive { backing: path.with_extension("backing"), path };

        let mount = match index % 3 {
            0 => format!(
                "truncate -s {SIZE} $1.image; mkfs.ext4 -q -b 4096 -m 0 -N 2048 $1.image; mount -o loop $1.image"
            ),
            _ => format!("mount -t tmpfs -o size={SIZE} tmpfs"),
        };
        let script = format!("mkdir $1 $1.backing; {mount} $1.backing");
        let mut shell = Command::new("sh");
        shell.current_dir(folder).args(["-ec", &script, "sh", &format!("d{index}")]);
        assert!(site.wait(site.spawn(&mut shell)).success(), "cannot make d{index}");

        drive.put_back(site);
        drive
    }

    /// Takes it away at once, in use or not.
    pub fn pull(&self) {
        unmount(&self.path, UnmountFlags::DETACH).unwrap();
    }

    pub fn put_back(&self, site: &Site) {
        site.exclusively(|| mount_bind(&self.backing, &self.path)).unwrap();
    }

    pub fn wipe(&self) {
        for entry in entries(&self.backing) {
            if entry.is_dir() { fs::remove_dir_all(entry) } else { fs::remove_file(entry) }
                .unwrap();
        }
    }

    /// Damages most of its column files and record files, and returns how many.
    pub fn rot(&self, rng: &mut Rng) -> u64 {
        let top = self.backing.join("peelfs");
        let columns = entries(&top).flat_map(|folder| entries(&folder));
        let files: Vec<_> =
            columns.chain(["commit-a", "commit-b"].map(|name| top.join(name))).collect();

        // The daemon may delete a file meanwhile, and a full drive may refuse a write.
        files.iter().filter(|file| rng.u8(..4) > 0 && damage(file, rng).is_ok()).count() as u64
    }
}

fn damage(path: &Path, rng: &mut Rng) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let length = file.metadata()?.len();

    match rng.u8(..10) {
        0 => fs::remove_file(path),
        1 => file.set_len(rng.u64(..=length)),
        _ => (0..8).try_for_each(|_| {
            let offset = rng.u64(..length.max(1));
            let count = rng.choice([1, 500, 20_000]).unwrap().min(length - offset);
            file.write_all_at(noise(rng, count as usize), offset)
        }),
    }
}

/// What a folder holds, and nothing if it is not one.
fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}
