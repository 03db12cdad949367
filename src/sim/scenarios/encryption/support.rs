//! Steps that the scenarios of encrypted pools share.

use crate::fs::{Fs, Writer};
use crate::sim::operation::noise;
use crate::sim::rig::{Rig, passphrase};
use crate::sim::scenarios::support::{FILE_BYTES, create, read};
use crate::store::{Access, Policy};

pub const FILES: u64 = 4;

/// A closed pool with the passphrase `old`, whose files each hold the noise of their number.
pub fn encrypted(seed: u64, drives: usize, tolerate: usize) -> Rig {
    let (sizes, policy) = (vec![64 << 20; drives], Policy::Auto { tolerate });
    let mut rig = Rig::with_key(seed, &sizes, policy, Some(passphrase("old")));
    let fs = rig.open(Access::ReadWrite).unwrap();
    (0..FILES).for_each(|number| write(&fs, &number.to_string(), number));
    fs.close().unwrap();
    rig
}

pub fn write(fs: &Fs, name: &str, seed: u64) {
    fs.write(create(fs, name), 0, &noise(seed, FILE_BYTES), Writer::Ordinary).unwrap();
    fs.checkpoint().unwrap();
}

pub fn assert_whole(fs: &Fs) {
    for number in 0..FILES {
        assert!(read(fs, &number.to_string()).unwrap() == noise(number, FILE_BYTES));
    }
}
