//! How fast a full `send` of large files is, beside reading them through the mount.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::Stdio;

use crate::contenders::{Contender, Peelfs, WIDTH};
use crate::disks::shelf::Shelf;
use crate::machine::{Device, MIB, drop_caches, median, noise, output, timed};
use crate::table::{rounded, rounds};

const FILES: usize = 3;
const FILE_MIB: usize = 256;

pub fn run(scratch: &Path) {
    println!("| MiB/s | read | `send` into a pipe | ratio |\n|---|--:|--:|--:|");
    let devices = Device::in_memory(WIDTH, 512);
    print_row("in RAM", scratch, &devices, |work| work());
    drop(devices);

    let mut shelf = Shelf::start(scratch);
    print_row("on disks", scratch, &shelf.blank_devices(WIDTH), |work| shelf.modelled(work));
}

/// `run` runs the work that is timed.
fn print_row(
    label: &str,
    scratch: &Path,
    devices: &[Device],
    mut run: impl FnMut(&dyn Fn() -> f64) -> f64,
) {
    let (pool, mount) = (Peelfs::format(scratch, devices), scratch.join("mount"));
    let paths: Vec<_> = (0..FILES).map(|number| mount.join(number.to_string())).collect();
    fs::create_dir_all(&mount).unwrap();
    pool.mount(devices);
    paths.iter().for_each(|path| fs::write(path, noise(1, FILE_MIB * MIB)).unwrap());
    output(&mut pool.command(&["snapshot", "create", "all"]));

    let read = || paths.iter().map(|path| drain(File::open(path).unwrap())).sum();
    let send = || {
        let mut send = pool.command(&["send", "all"]).stdout(Stdio::piped()).spawn().unwrap();
        let bytes = drain(send.stdout.take().unwrap());
        assert!(send.wait().unwrap().success());
        bytes
    };
    let mut sample = |work: &dyn Fn() -> usize| {
        pool.unmount();
        drop_caches();
        pool.mount(devices);
        run(&|| {
            let (bytes, seconds) = timed(FILES * FILE_MIB, work);
            assert!(bytes >= FILES * FILE_MIB * MIB);
            (FILES * FILE_MIB) as f64 / seconds
        })
    };

    let (reads, sends) = (0..rounds(5)).map(|_| (sample(&read), sample(&send))).unzip();
    let (read, send) = (median(reads), median(sends));
    println!("| {label} | {} | {} | {:.2} |", rounded(read), rounded(send), send / read);
    pool.unmount();
}

/// Reads to the end, and returns how many bytes there were.
fn drain(mut from: impl Read) -> usize {
    let mut chunk = vec![1; MIB];
    std::iter::repeat_with(|| from.read(&mut chunk).unwrap()).take_while(|&len| len > 0).sum()
}
