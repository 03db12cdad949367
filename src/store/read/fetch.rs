//! A read of one block, from when its requests are made until it is decoded.

use super::columns::{ColumnPages, ColumnReader};
use super::decode::DecodeRequest;
use crate::store::error::{Error, Result};
use crate::store::format::Address;

pub(super) struct Fetch {
    reader: ColumnReader,
    requests: Vec<DecodeRequest>,
    /// The pages that were not in the cache, until they are asked for.
    uncached: Vec<ColumnPages>,
}

impl Fetch {
    /// Takes what it can from the cache, and asks no drive yet.
    pub fn new(mut reader: ColumnReader, block: &Address) -> Self {
        let requests = DecodeRequest::for_bytes(reader.layout(), block.stripe, block.bytes());
        let mut uncached = requests.iter().flat_map(|r| r.pages_needed(&reader)).collect();
        reader.borrow(&mut uncached);
        Self { reader, requests, uncached }
    }

    /// Whether all its pages are being read ahead, or have been.
    pub fn is_cached(&self) -> bool {
        self.uncached.is_empty()
    }

    pub fn start(&mut self) {
        self.reader.request(std::mem::take(&mut self.uncached));
    }

    /// `out` has the block's length.
    pub fn finish(mut self, mut out: &mut [u8]) -> Result<()> {
        let segment = self.reader.segment().id;
        for request in &self.requests {
            let (part, rest) = out.split_at_mut(request.output_len());
            if !request.decode(&mut self.reader, part) {
                return Err(match self.reader.confirm_all_heard() {
                    true => Error::Unreadable { segment },
                    false => Error::OutOfReach { segment },
                });
            }
            out = rest;
        }
        Ok(())
    }
}
