//! The store's parsers, and the geometry of stripes.

use std::sync::Arc;

use peelfs::code::Code;
use twox_hash::XxHash3_64;

use super::format::{ColumnFile, HEADER_BYTES, Header, Layout, PAYLOAD, Record, Stripe, frame};
use super::{Access, Policy, Stream};
use crate::drive::{Label, PAGE, Volume};
use crate::sim::{Rig, fuzz::fuzz};

const SPECS: [&str; 6] =
    ["mirror:n=3", "bcode:n=6", "any2:n=5", "shift:n=7,t=3", "flat:k=4,t=2", "glued:nodes=8"];

fn layout(spec: &str) -> Arc<Layout> {
    Layout::new(Arc::new(Code::from_spec(spec, None).unwrap()))
}

/// A pool with a fixed code and a few committed stripes.
fn used_pool() -> Rig {
    let mut rig = Rig::new(3, &[64 << 20; 6], Policy::Fixed(layout("bcode:n=6").code.clone()));
    let store = rig.open_store(Access::ReadWrite).unwrap();
    for _ in 0..40 {
        store.append(Stream::Fresh, (30_000, 30_000), |_| vec![vec![7; 30_000].into()]).unwrap();
        store.commit(store.prepare().unwrap(), b"root".to_vec()).unwrap();
    }
    rig
}

#[test]
fn a_stripe_has_space_for_its_bytes_and_no_gap_before_the_next() {
    for layout in SPECS.map(layout) {
        let mut start = 0;
        for len in [1, 15, 4080, 4081, 70_000, 1, 3 << 20, 17] {
            let stripe = layout.stripe_for(start, len);
            let shorter = Stripe { span: stripe.span - 1, ..stripe };
            assert!(layout.capacity(shorter) < len && len <= layout.capacity(stripe));
            for column in 0..layout.width() {
                let bytes = layout.code.height(column) * layout.cell_size(stripe);
                assert!(bytes <= layout.pages(column, stripe).len() * PAYLOAD);
            }
            start = stripe.end();
        }
    }
}

#[test]
fn a_page_verifies_only_in_its_own_place() {
    let (pool, segment) =
        (crate::drive::PoolId([1; 16]), super::SegmentId { epoch: 1, sequence: 2 });
    let file = ColumnFile { segment, salt: 3, column: 4 };
    let mut page = [0; PAGE];
    file.checksum(pool).write_pages(5, Stripe { start: 0, span: 9 }, [&b"payload"[..]], &mut page);
    assert!(file.checksum(pool).verify(5, &page));
    assert!(!file.checksum(pool).verify(6, &page));
    assert!(!file.checksum(crate::drive::PoolId([2; 16])).verify(5, &page));
    let later = super::SegmentId { sequence: 3, ..segment };
    for other in [
        ColumnFile { column: 5, ..file },
        ColumnFile { salt: 4, ..file },
        ColumnFile { segment: later, ..file },
    ] {
        assert!(!other.checksum(pool).verify(5, &page));
    }
    assert_eq!(ColumnFile::parse(&file.name()), Some(file));
}

#[test]
fn an_unknown_format_or_feature_is_refused_and_left_alone() {
    for (byte, words) in [(24, "version 3"), (41, "features (0x200)")] {
        let mut rig = used_pool();
        let mut platter = rig.disks[4].platter();
        let record = platter.file("commit-a");
        record[byte] ^= 2;
        let check = XxHash3_64::oneshot(&record[..HEADER_BYTES - 8]);
        record[HEADER_BYTES - 8..HEADER_BYTES].copy_from_slice(&check.to_le_bytes());
        drop(platter);
        let changes = rig.power.lock().changes;
        let error = rig.open_store(Access::ReadWrite).err().unwrap().to_string();
        assert!(error.contains(words), "{error}");
        assert_eq!(rig.power.lock().changes, changes);
    }
}

#[test]
fn damaged_labels_are_refused_or_right() {
    let label = used_pool().disks[0].attach().unwrap().unwrap().label();
    fuzz(&label.encode(), |bytes| {
        Label::decode(bytes).inspect(|found| assert_eq!(*found, label)).is_some()
    });
}

#[test]
fn damaged_records_are_refused_or_safe_to_use() {
    let rig = used_pool();
    let stored = rig.disks[0].platter().file("commit-a").clone();
    let header = Header::decode(rig.pool, &stored).unwrap();
    let parse = |bytes: &[u8]| Record::decode(&Header::decode(rig.pool, bytes)?, bytes).ok();
    let record = &stored[..header.record_len()];
    fuzz(record, |bytes| parse(bytes).inspect(|_| assert!(bytes.starts_with(record))).is_some());
    // With the checksums made right again, so that the parser itself meets the damage.
    fuzz(&record[HEADER_BYTES..], |body| {
        let parsed =
            parse(&frame((rig.pool, header.author, super::format::Features::all()), &[body], None));
        parsed.inspect(|record| assert!(parse(&record.encode(rig.pool)).is_some())).is_some()
    });
}

#[test]
fn damaged_code_tables_of_column_headers_are_refused_or_safe_to_use() {
    for spec in ["bcode:n=6", "glued:nodes=8"] {
        fuzz(&layout(spec).encoded, |bytes| {
            let decoded = Layout::decode(bytes);
            decoded.inspect(|layout| assert!(layout.stripe_for(0, 1).is_valid())).is_ok()
        });
    }
}
