//! "Frames": file data that is compressed.

use super::wire::{Address, Wire};

/// Where in a frame the bytes of an entry of kind 2 are.
#[derive(Clone, Copy)]
pub struct Place {
    pub content: u64,
    pub used: u64,
    pub skip: u64,
    pub length: u64,
}

impl Place {
    pub fn read(wire: &mut Wire, frame: Address) -> Place {
        let [content, used, skip, length] = wire.nums();
        assert!(frame.length < used && used <= content && content <= 65_536);
        assert!((1..=used).contains(&length) && skip + length <= content);
        Place { content, used, skip, length }
    }
}

/// A frame, as all of its entries together describe it.
pub struct Frame {
    pub address: Address,
    pub content: u64,
    pub used: u64,
    /// The block number just past the content.
    end: u64,
    pub entries: usize,
    /// How many of the entries are used only by snapshots.
    pub held_entries: usize,
    pub live_content: u64,
}

impl Frame {
    /// The frame of the entry with this end block number. No entry has been added to it yet.
    pub fn new(end: u64, address: Address, place: Place) -> Frame {
        let Place { content, used, skip, length } = place;
        let end = end + (content - skip - length);
        Frame { address, content, used, end, entries: 0, held_entries: 0, live_content: 0 }
    }

    pub fn add(&mut self, end: u64, address: Address, place: Place, is_held: bool) {
        let terms = |frame: &Frame| (frame.address, frame.content, frame.used, frame.end);
        assert!(terms(self) == terms(&Frame::new(end, address, place)), "entries disagree");
        self.entries += 1;
        self.held_entries += usize::from(is_held);
        self.live_content += place.length;
        assert!(self.live_content <= self.used, "dead content has come back to life");
    }

    /// What it counts among its segment's live bytes.
    pub fn counted(&self) -> u64 {
        self.address.length.min(self.live_content)
    }
}

/// The content of a frame, which must be so many bytes.
pub fn decompress(frame: &[u8], content: u64) -> Vec<u8> {
    let first = zstd::zstd_safe::find_frame_compressed_size(frame);
    assert_eq!(first, Ok(frame.len()), "the block is not one frame");
    // This is the Content_Checksum_Flag of RFC 8878.
    assert_ne!(frame[4] & 4, 0, "the frame has no checksum");
    let bytes = zstd::bulk::decompress(frame, content as usize).expect("zstd refuses the frame");
    assert_eq!(bytes.len() as u64, content);
    bytes
}
