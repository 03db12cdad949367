//! `scripts/drill`.

use crate::harness::eventually;

#[test]
fn the_drill_passes_and_cleans_up() {
    let sandbox = sandbox!(Loop);
    let drill = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/drill");
    let outcome = sandbox.sh(&format!("TMPDIR=$PWD {drill:?} peelfs"));
    outcome.exits(0).says(&["Nothing was lost"]);
    eventually("nothing is left", || sandbox.is_vacant());
    assert_eq!(sandbox.sh("ls -A").ok(), "");
}
