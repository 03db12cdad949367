//! Each invariant of the table stops a caller that breaks it.

use std::sync::Arc;

use peelfs::code::Code;

use super::Table;
use crate::store::format::{
    Address, Author, Class, Layout, MemberSlot, Policy, Record, SegmentId, Stripe,
};
use crate::store::segments::{Loss, NewSegment};

const STRIPE: Stripe = Stripe { start: 0, span: 2 };

fn on_slots(slots: [u32; 3]) -> NewSegment {
    let layout = Layout::new(Arc::new(Code::auto(3, 1).unwrap()));
    NewSegment {
        class: Class::Data,
        layout,
        slots: slots.map(MemberSlot).into(),
        narrow: false,
        grouped: false,
    }
}

/// A table with one open 2+1 segment, which holds one unsynced block.
fn with_a_block() -> (Table, Address) {
    let record = Record::first(Policy::Auto { tolerate: 1 }.into(), Vec::new());
    let mut table = Table::from_record(&record, Author { epoch: 1, salt: 0 });
    let segment = table.begin(on_slots([0, 1, 2])).id;
    table.append(segment, STRIPE, 100);
    (table, Address { segment, stripe: STRIPE, offset: 0, len: 100 })
}

fn sync(table: &mut Table, id: SegmentId, column: usize) -> bool {
    table.raise_synced(table.get(id).unwrap().file(column), &(0..STRIPE.end()))
}

#[test]
#[should_panic(expected = "a drive of its own")]
fn two_columns_cannot_share_a_drive() {
    with_a_block().0.begin(on_slots([0, 1, 1]));
}

#[test]
#[should_panic(expected = "other than at its open end")]
fn a_stripe_cannot_be_appended_twice() {
    let (mut table, block) = with_a_block();
    table.append(block.segment, STRIPE, 1);
}

#[test]
#[should_panic(expected = "more bytes were freed than")]
fn a_block_cannot_be_freed_twice() {
    let (mut table, block) = with_a_block();
    table.free(block.part(0, 60));
    table.free(block.part(0, 60));
}

#[test]
#[should_panic(expected = "marked dead while in use")]
fn a_segment_with_live_bytes_cannot_die() {
    let (mut table, block) = with_a_block();
    table.close(block.segment);
    table.mark_dead(block.segment);
}

#[test]
#[should_panic(expected = "before enough drives had them")]
fn one_synced_column_of_three_is_not_durable() {
    let (mut table, block) = with_a_block();
    sync(&mut table, block.segment, 0);
    table.set_durable(block.segment, STRIPE.end());
}

#[test]
#[should_panic(expected = "that are not durable")]
fn a_record_cannot_name_an_unsynced_stripe() {
    let (table, _) = with_a_block();
    table.refresh(&mut table.draft().changes);
}

#[test]
fn a_commit_is_needed_for_losses_and_rebuilds_but_not_for_first_syncs() {
    let (mut table, Address { segment: id, .. }) = with_a_block();
    let commit = |table: &mut Table| {
        assert!(table.needs_commit());
        table.set_committed(table.draft().revision);
        assert!(!table.needs_commit());
    };
    assert!(sync(&mut table, id, 0) && sync(&mut table, id, 1));
    table.set_durable(id, STRIPE.end());
    table.close(id);
    assert!(!table.needs_commit());

    table.lose_column(id, 1);
    assert!(!table.may_rebuild(table.get(id).unwrap()));
    commit(&mut table);
    assert!(table.may_rebuild(table.get(id).unwrap()));

    assert!(!table.raise_synced(table.get(id).unwrap().file(1), &(1..2)));
    assert!(sync(&mut table, id, 1));
    commit(&mut table);
    table.raise_loss(id, Loss::OutOfReach);
    commit(&mut table);
    table.damage_mut().add(id, 0, &[1..2, 3..4]);
    commit(&mut table);
}

#[test]
fn a_new_base_is_due_once_records_have_carried_as_much_as_it_holds() {
    let (mut table, _) = with_a_block();
    let layout = on_slots([0, 1, 2]).layout;
    let begin = |table: &mut Table, count| {
        for _ in 0..count {
            let slots = [0, 1, 2].map(MemberSlot).into();
            let layout = layout.clone();
            table.begin(NewSegment {
                class: Class::Data,
                layout,
                slots,
                narrow: false,
                grouped: false,
            });
        }
    };
    begin(&mut table, 6399);
    table.begin_new_base();
    begin(&mut table, 49);

    let mut commits = 0;
    while !table.is_new_base_due(10) {
        assert!(commits < 1000 && table.draft().changes.present.len() == 50);
        table.set_committed(0);
        commits += 1;
    }
    assert_eq!(commits, 6449 / 50 + 1);
}
