//! Putting scattered files in order.

use std::fs::File;

use crate::gauges::{four_plus_two, mib, raw};
use crate::harness::{Files, MIB, read_uncached};

#[test]
fn compact_sorts_a_scattered_file_once_and_its_copy_stays_shared() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let mut files = Files::new(&pool, "files");
    files.write("file", 12 * MIB);
    for piece in 0..12 {
        files.overwrite("file", piece * 5 % 12 * MIB, MIB);
    }

    let source = File::open(files.folder.join("file")).unwrap();
    let copy = pool.mnt.join("copy");
    let target = File::create(&copy).unwrap();
    while rustix::fs::copy_file_range(&source, None, &target, None, 1 << 30).unwrap() > 0 {}
    drop((source, target));

    let said = pool.sh("peelfs compact").ok();
    assert!(said.contains("Put 12.0 MiB of scattered files in order."), "{said}");
    assert!(raw(&pool) < mib(18 + 4), "12 MiB cost {}", raw(&pool));
    assert!(!pool.sh("peelfs compact").ok().contains("in order"));

    pool.unmount();
    pool.mounted_without(&[0, 1], || {
        files.verify();
        assert!(read_uncached(&copy).unwrap() == files.expected["file"]);
    });
}
