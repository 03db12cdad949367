//! A drive, and the things that happen to drives.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::mount::{UnmountFlags, unmount};

use super::disk::Disk;
use super::medium::Storage;
use super::{Medium, Sandbox, within};

pub struct Drive<'a> {
    sandbox: &'a Sandbox,
    pub path: PathBuf,
    medium: Medium,
    storage: Storage<'a>,
}

impl<'a> Drive<'a> {
    pub(super) fn new(sandbox: &'a Sandbox, path: PathBuf, medium: Medium) -> Drive<'a> {
        let storage = medium.set_up(sandbox, &path);
        if !matches!(medium, Medium::Directory) {
            fs::create_dir(&path).unwrap();
        }

        let drive = Drive { sandbox, path, medium, storage };
        drive.put_back();
        drive
    }

    /// Runs a script in which `$drive` is the drive's path.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let script = format!("drive={:?}; {script}", self.path);
        self.sandbox.sh(&script).ok()
    }

    /// Takes it away at once, in use or not: `mv` for a directory, else `umount -l`.
    #[track_caller]
    pub fn pull(&self) {
        match self.medium {
            Medium::Directory => fs::rename(&self.path, &self.storage.source).unwrap(),
            _ => unmount(&self.path, UnmountFlags::DETACH).unwrap(),
        }
    }

    /// A plain `umount`, which must succeed within two seconds.
    #[track_caller]
    pub fn unmount(&self) {
        let attempt = || unmount(&self.path, UnmountFlags::empty()).is_ok();
        let is_done = within(Duration::from_secs(2), attempt);
        assert!(is_done, "{:?} is still busy", self.path);
    }

    #[track_caller]
    pub fn put_back(&self) {
        self.put_at(&self.path);
    }

    #[track_caller]
    pub fn put_at(&self, path: &Path) {
        let source = &self.storage.source;
        match (self.medium, self.medium.kernel_type()) {
            (Medium::Directory, _) => fs::rename(source, path).unwrap(),
            (_, None) => drop(self.sh(&format!("mount --bind {source:?} {path:?}"))),
            (_, Some(kind)) => drop(self.sh(&format!("mount -t {kind} {source:?} {path:?}"))),
        }
    }

    /// The controls of a `FaultyExt4`.
    pub fn disk(&self) -> &Disk {
        self.storage.disk.as_ref().expect("the drive is not a FaultyExt4")
    }

    /// Makes a sector under this 4 KiB page of a file give `EIO` after `delay`, until it is written.
    #[track_caller]
    pub fn spoil(&self, file: &Path, page: u32, delay: Duration) {
        const FIBMAP: libc::Ioctl = 1;

        let (file, mut block) = (File::open(file).unwrap(), page);
        // SAFETY: the descriptor is open, and the request touches only the u32 that it is given.
        let result = unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &mut block) };
        assert!(result == 0 && block != 0, "the page has no place on the disk");

        self.disk().spoil(u64::from(block) * 4096, delay);
    }

    /// Uses up all of its free space, as another program might, with a file named `other`.
    #[track_caller]
    pub fn fill(&self) {
        // Some filesystems find more free space once they have synced.
        let complaints = self.sh("for size in 1M 4k; do
                 dd if=/dev/zero of=\"$drive/other\" bs=$size oflag=append conv=notrunc 2>&1 || true
                 sync \"$drive/other\" 2>&1 || true; sync -f \"$drive\" || true
             done");
        assert!(complaints.contains("error writing"), "{complaints}");
    }

    /// Stops an ext4 or XFS dead, as a power cut does: what was not synced is lost, and every call
    /// gives an I/O error until it is mounted again.
    pub fn cut_power(&self) {
        const WITHOUT_FLUSHING_THE_JOURNAL: u32 = 2;
        self.control(libc::_IOR::<u32>(b'X' as u32, 125), WITHOUT_FLUSHING_THE_JOURNAL);
    }

    /// Makes every write to an ext4 hang, as `fsfreeze` does.
    pub fn freeze(&self) {
        self.control(libc::_IOWR::<u32>(b'X' as u32, 119), 0);
    }

    pub fn thaw(&self) {
        self.control(libc::_IOWR::<u32>(b'X' as u32, 120), 0);
    }

    /// Sends a request to its filesystem, and never to the one under an empty mount point.
    fn control(&self, request: libc::Ioctl, mut argument: u32) {
        let root = File::open(&self.path).unwrap();
        let is_ours =
            root.metadata().unwrap().dev() == self.storage.source.metadata().unwrap().rdev();
        assert!(is_ours, "{:?} is not on its loop device", self.path);
        // SAFETY: the descriptor is open, and these requests touch at most the u32 they are given.
        let result = unsafe { libc::ioctl(root.as_raw_fd(), request, &mut argument) };
        assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    }

    /// How many reads, writes and flushes its loop device has done.
    pub fn requests(&self) -> [u64; 3] {
        let device = Path::new("/sys/block").join(self.storage.source.file_name().unwrap());
        let counters = fs::read_to_string(device.join("stat")).unwrap();
        let counters: Vec<_> = counters.split_whitespace().collect();
        [0, 4, 15].map(|field| counters[field].parse().unwrap())
    }

    /// Its column files, in order of name.
    pub fn columns(&self) -> Vec<PathBuf> {
        let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
        let mut columns: Vec<_> = entries(self.path.join("peelfs"))
            .flat_map(|folder| entries(folder.path()))
            .map(|file| file.path())
            .collect();
        columns.sort();
        columns
    }

    pub fn largest_column(&self) -> PathBuf {
        let columns = self.columns().into_iter();
        (columns.max_by_key(|path| path.metadata().unwrap().len())).unwrap()
    }

    /// The bytes that its files take up, without the ballast.
    pub fn used(&self) -> u64 {
        let usage = self.sh("du -sB1 --exclude='ballast-?' \"$drive\" | cut -f1");
        usage.trim().parse().unwrap()
    }

    /// Changes if anything in it is created, removed or written.
    pub fn fingerprint(&self) -> String {
        self.sh("cd \"$drive\"; find . -printf '%p %s %T@\\n' -type f -exec cksum {} + | sort")
    }
}
