//! A read of one block, from when its requests are made until it is decoded.

use super::columns::{ColumnPages, ColumnReader};
use super::decode::DecodeRequest;
use crate::drive::Buffer;
use crate::store::crypto::{Cipher, units};
use crate::store::error::{Error, Result};
use crate::store::format::Address;

pub(super) struct Fetch {
    reader: ColumnReader,
    requests: Vec<DecodeRequest>,
    /// The pages that were not in the cache, until they are asked for.
    uncached: Vec<ColumnPages>,
    /// If the requests are for sealed units: their key, and the block that is wanted of them.
    sealed: Option<Box<(Cipher, Address)>>,
}

impl Fetch {
    /// Takes what it can from the cache, and asks no drive yet. `stored` is what is to be decoded.
    pub fn new(
        mut reader: ColumnReader,
        stored: &Address,
        sealed: Option<(Cipher, Address)>,
    ) -> Self {
        let requests = DecodeRequest::for_bytes(reader.layout(), stored.stripe, stored.bytes());
        let mut uncached = requests.iter().flat_map(|r| r.pages_needed(&reader)).collect();
        reader.borrow(&mut uncached);
        Self { reader, requests, uncached, sealed: sealed.map(Box::new) }
    }

    /// Whether all its pages are being read ahead, or have been.
    pub fn is_cached(&self) -> bool {
        self.uncached.is_empty()
    }

    pub fn start(&mut self) {
        self.reader.request(std::mem::take(&mut self.uncached));
    }

    /// `out` has the block's length.
    pub fn finish(mut self, out: &mut [u8]) -> Result<()> {
        let Some((cipher, block)) = self.sealed.take().map(|sealed| *sealed) else {
            return self.decode(out);
        };
        let mut stored = Buffer::new(self.requests.iter().map(DecodeRequest::output_len).sum());
        self.decode(&mut stored)?;

        let place = (block.stripe.start, block.offset as usize);
        if units::open(&cipher, place, &mut stored, out) {
            return Ok(());
        }

        // A page has been altered, and its checksum put right. Only trying shows in which column.
        let segment = block.segment;
        for column in 0..self.reader.layout().width() {
            self.reader.shun(column);
            if self.decode(&mut stored).is_ok() && units::open(&cipher, place, &mut stored, out) {
                tracing::warn!(
                    "a block of segment {segment} fails authentication, but not without the drive {}; \
                     somebody may have written to that",
                    self.reader
                        .column(column)
                        .drive()
                        .map(|it| it.label().drive.to_string())
                        .unwrap_or_default()
                );
                return Ok(());
            }
        }
        if self.reader.confirm_all_heard() {
            return Err(Error::Forged { segment });
        }
        tracing::warn!(
            "a block of segment {segment} fails authentication on the drives that are there"
        );
        Err(Error::OutOfReach { segment })
    }

    fn decode(&mut self, mut out: &mut [u8]) -> Result<()> {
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
