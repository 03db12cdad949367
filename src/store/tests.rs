//! Tests.

impl super::Store {
    /// Panics unless `blocks` are exactly what the table counts as live.
    pub fn audit(&self, mut blocks: Vec<super::Address>) {
        let state = self.state.lock();
        blocks.extend(&state.table.snapshot);
        blocks.sort();
        for pair in blocks.windows(2) {
            let together = (pair[0].segment, pair[0].stripe) == (pair[1].segment, pair[1].stripe);
            assert!(
                !together || pair[0].offset + pair[0].len <= pair[1].offset,
                "{pair:?} overlap"
            );
        }
        let mut live = std::collections::BTreeMap::new();
        for block in blocks {
            *live.entry(block.segment).or_insert(0) += u64::from(block.len);
        }
        let counted = state.table.alive().filter(|segment| segment.live > 0);
        assert_eq!(
            live,
            counted.map(|segment| (segment.id, segment.live)).collect()
        );
    }
}
