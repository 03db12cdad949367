//! One filesystem's turn on blank modelled disks.

use std::path::Path;

use super::shelf::Shelf;
use crate::contenders::{self, Contender};
use crate::machine::{Device, Traffic};
use crate::table::Table;

/// A new filesystem. Each piece of work gets a mount of its own, and so finds nothing cached. The model
/// is off while the filesystem is made, mounted and unmounted.
pub struct Turn<'a> {
    name: &'static str,
    contender: Box<dyn Contender>,
    devices: Vec<Device>,
    spare: Device,
    shelf: &'a mut Shelf,
    table: &'a mut Table,
    peak_memory: Option<f64>,
}

/// What a piece of work can reach while the filesystem is mounted.
pub struct Mounted<'a> {
    pub contender: &'a dyn Contender,
    pub spare: &'a Device,
    pub shelf: &'a mut Shelf,
    devices: &'a [Device],
}

impl Mounted<'_> {
    /// What some work on the modelled disks makes them read and write.
    pub fn traffic(&mut self, work: impl FnOnce()) -> Traffic {
        self.shelf.modelled(|| Traffic::during(self.devices, work).1)
    }
}

impl<'a> Turn<'a> {
    pub fn begin(
        name: &'static str,
        width: usize,
        scratch: &Path,
        shelf: &'a mut Shelf,
        table: &'a mut Table,
    ) -> Self {
        let mut devices = shelf.blank_devices(width + 1);
        let spare = devices.pop().unwrap();
        let contender = contenders::format(name, scratch, &devices);
        Self { name, contender, devices, spare, shelf, table, peak_memory: None }
    }

    pub fn wants(&self, row: &'static str) -> bool {
        self.table.wants(self.name, &[row])
    }

    /// Does some work on a new mount, with the first `away` disks gone and the model off.
    pub fn mounted<T>(&mut self, away: usize, work: impl FnOnce(&mut Mounted) -> T) -> T {
        self.devices[..away].iter_mut().for_each(Device::detach);
        self.contender.mount(&self.devices);

        let result = work(&mut Mounted {
            contender: &*self.contender,
            spare: &self.spare,
            shelf: self.shelf,
            devices: &self.devices,
        });

        let peaks = self.peak_memory.into_iter().chain(self.contender.peak_memory());
        self.peak_memory = peaks.reduce(f64::max);
        self.contender.unmount();
        self.devices[..away].iter_mut().for_each(Device::attach_again);
        result
    }

    /// Takes a row's figure as [`Turn::mounted`] does, if it is wanted and the filesystem has it.
    pub fn measure(
        &mut self,
        row: &'static str,
        away: usize,
        work: impl FnOnce(&mut Mounted) -> Option<f64>,
    ) {
        if self.wants(row)
            && away <= self.contender.tolerance()
            && let Some(figure) = self.mounted(away, work)
        {
            self.table.record((self.name, row), figure);
        }
    }

    /// Takes a row's figure on the modelled disks, if it is wanted.
    pub fn time(&mut self, row: &'static str, away: usize, work: impl FnOnce() -> f64) {
        self.measure(row, away, |mounted| Some(mounted.shelf.modelled(work)));
    }

    /// Takes a row's figure even if it is not wanted, because later rows read what it writes.
    pub fn time_always(&mut self, row: &'static str, work: impl FnOnce() -> f64) {
        let figure = self.mounted(0, |mounted| mounted.shelf.modelled(work));
        self.table.record((self.name, row), figure);
    }

    /// The most MiB that the filesystem's daemon has held, if it has one.
    pub fn peak_memory(&self) -> Option<f64> {
        self.peak_memory
    }
}
