//! The process that serves the modelled disks, and the benchmark's handle to it.
//!
//! The disks need a process of their own. If the benchmark served them, and was killed while it waited
//! for one, it would wait for its own dead threads for ever.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rustix::thread::UnshareFlags;

use super::disk::Disk;
use super::platter::SpareChunks;
use crate::machine::Device;

/// The argument that makes this program call [`serve`].
pub const SERVE: &str = "serve-disks";
const DISKS: usize = 13;
/// The most that the disks receive in one timed piece of work.
const STOCK_MIB: usize = 1536;

fn image(scratch: &Path, number: usize) -> PathBuf {
    scratch.join(format!("disk{number}"))
}

/// Mounts the disks, and obeys one order from each line of the input until that ends.
pub fn serve(scratch: &Path) {
    let spare = Arc::new(SpareChunks::default());
    let mount = |number| {
        let path = image(scratch, number);
        let disk = Disk::new(&File::create(&path).unwrap().metadata().unwrap(), spare.clone());
        (disk.clone(), fuser::Session::new(disk, &path, &fuser::Config::default()).unwrap())
    };
    let (disks, sessions): (Vec<_>, Vec<_>) = (0..DISKS).map(mount).unzip();

    // The last process to leave a mount namespace unmounts what is in it. This one must never be left
    // to do that for a filesystem on its own disks.
    // SAFETY: The table of file descriptors stays shared.
    unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS) }.unwrap();
    sessions.into_iter().for_each(|session| drop(std::thread::spawn(|| session.run())));

    for order in std::io::stdin().lines() {
        match order.unwrap().as_str() {
            "on" => {
                spare.stock(STOCK_MIB);
                disks.iter().for_each(|disk| disk.switch(true));
            }
            "off" => disks.iter().for_each(|disk| disk.switch(false)),
            "sleep" => disks.iter().for_each(Disk::spin_down),
            "wipe" => disks.iter().for_each(Disk::wipe),
            order => panic!("unknown order {order:?}"),
        }
        println!("done");
    }
}

/// The modelled disks. They are as quick as memory, except inside [`Shelf::modelled`].
pub struct Shelf {
    scratch: PathBuf,
    server: Child,
}

impl Shelf {
    /// The server keeps whatever is mounted when it starts, so this has to come before any pool.
    pub fn start(scratch: &Path) -> Self {
        let mut server = Command::new(std::env::current_exe().unwrap());
        server.arg(SERVE).stdin(Stdio::piped()).stdout(Stdio::piped());
        Self { scratch: scratch.to_owned(), server: server.spawn().unwrap() }
    }

    fn order(&mut self, order: &str) {
        writeln!(self.server.stdin.as_mut().unwrap(), "{order}").unwrap();
        let mut answer = String::new();
        BufReader::new(self.server.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "done\n", "the disks' process has ended");
    }

    /// Wipes all the disks, and attaches some. The devices of the last call must have been dropped.
    pub fn blank_devices(&mut self, count: usize) -> Vec<Device> {
        self.order("wipe");
        (0..count).map(|number| Device::attach(image(&self.scratch, number))).collect()
    }

    /// Like [`Shelf::modelled`], but the disks are asleep when the work begins.
    pub fn asleep<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.order("on");
        self.order("sleep");
        let result = work();
        self.order("off");
        result
    }

    /// Does some work while the disks are as slow as the model says.
    pub fn modelled<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.order("on");
        let result = work();
        self.order("off");
        result
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        // Waiting closes the server's input first, which ends it.
        drop(self.server.wait());
        let images = (0..DISKS).map(|number| image(&self.scratch, number));
        drop(Command::new("umount").arg("--lazy").args(images).output());
    }
}
