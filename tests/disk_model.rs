//! The model of a hard disk that `scripts/bench disks` runs on costs what docs/performance.md says.

#[path = "../benches/filesystems/disks/arm.rs"]
mod arm;

use std::time::Duration;

use arm::Arm;

/// The arm moves one of these in 5 ms.
const MIB: u64 = 1 << 20;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn a_read_away_from_the_head_pays_for_a_seek() {
    let mut arm = Arm::default();
    assert_eq!(arm.read(ms(0), 0, MIB), ms(13));
    assert_eq!(arm.read(ms(13), MIB, MIB), ms(18), "the next bytes");
    assert_eq!(arm.read(ms(18), 3 * MIB, MIB), ms(31), "just past the buffer");
    assert_eq!(arm.read(ms(31), 3 * MIB, MIB), ms(44), "behind the head");
}

#[test]
fn a_short_skip_costs_the_bytes_that_pass_under_the_head() {
    let mut arm = Arm::default();
    assert_eq!(arm.read(ms(0), 0, MIB), ms(13));
    assert_eq!(arm.read(ms(13), MIB + MIB / 2, MIB / 2), ms(18));
}

#[test]
fn an_idle_disk_reads_one_mib_ahead_and_no_more() {
    let mut arm = Arm::default();
    arm.read(ms(0), 0, MIB);
    assert_eq!(arm.read(ms(1000), MIB, MIB / 2), ms(1000));
    assert_eq!(arm.read(ms(1000), MIB + MIB / 2, MIB / 2), ms(1000));
    assert_eq!(arm.read(ms(1000), 2 * MIB, MIB), ms(1005));
}

#[test]
fn streams_run_at_200_mib_a_second_although_each_request_comes_late() {
    let stream = |request: fn(&mut Arm, Duration, u64, u64) -> Duration| {
        let mut arm = Arm::default();
        let first = request(&mut arm, ms(0), 0, MIB);
        let last = (1..200).fold(first, |now, mib| request(&mut arm, now + ms(1), mib * MIB, MIB));
        (last, arm.flush(last))
    };
    assert_eq!(stream(Arm::read).0, ms(8 + 1000));
    assert_eq!(stream(Arm::write), (ms(4 + 1000 - 150), ms(4 + 1000 + 4)));
}

#[test]
fn each_new_run_of_writes_costs_4_ms_and_a_flush_4_more() {
    let mut arm = Arm::default();
    for mib in [0, 1, 10, 11, 2] {
        assert_eq!(arm.write(ms(0), mib * MIB, MIB), ms(0), "the cache takes it");
    }
    assert_eq!(arm.flush(ms(0)), ms(3 * 4 + 5 * 5 + 4));
    assert_eq!(arm.flush(ms(100)), ms(104));
}

#[test]
fn reads_and_writes_share_the_arm() {
    let mut arm = Arm::default();
    assert_eq!(arm.read(ms(0), 0, MIB), ms(13));
    arm.write(ms(13), 10 * MIB, MIB);
    assert_eq!(
        arm.read(ms(13), MIB, MIB),
        ms(13 + 9 + 13),
        "it waits for the cache, and seeks back"
    );
    arm.write(ms(35), 11 * MIB, MIB);
    assert_eq!(arm.flush(ms(35)), ms(35 + 9 + 4), "the read ended the run");
}

#[test]
fn only_the_first_request_waits_for_a_disk_to_spin_up() {
    let mut arm = Arm::default();
    arm.spin_down();
    assert_eq!(arm.read(ms(0), 0, MIB), ms(10_013));
    assert_eq!(arm.read(ms(10_013), MIB, MIB), ms(10_018));
}
