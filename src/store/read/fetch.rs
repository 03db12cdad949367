//! A read of some bytes of one stripe, from when its requests are sent until it is decoded.

use std::ops::Range;

use bytes::Bytes;
use peelfs::code::Target;

use super::columns::ColumnReader;
use super::decode::DecodeRequest;
use crate::drive::Buffer;
use crate::store::error::{Error, Result};
use crate::store::format::Stripe;

pub(super) struct Fetch {
    reader: ColumnReader,
    /// There are at most three: the end of one fragment, whole fragments, and the start of one.
    requests: Vec<DecodeRequest>,
}

impl Fetch {
    pub fn start(mut reader: ColumnReader, stripe: Stripe, mut bytes: Range<usize>) -> Self {
        let cell_size = reader.layout().cell_size(stripe);
        let mut requests = Vec::new();
        while !bytes.is_empty() {
            let (rank, skip) = (bytes.start / cell_size, bytes.start % cell_size);
            let window = skip..cell_size.min(skip + bytes.len());
            let count = if skip == 0 { bytes.len() / window.len() } else { 1 };
            bytes.start += count * window.len();

            let fragments = reader.layout().order[rank..][..count].iter();
            let targets = fragments.map(|&fragment| Target::Fragment(fragment)).collect();
            requests.push(DecodeRequest { stripe, cell_size, targets, window });
        }

        reader.request(requests.iter().flat_map(|request| request.pages_needed(&reader)).collect());
        Self { reader, requests }
    }

    pub fn finish(mut self) -> Result<Bytes> {
        let segment = self.reader.segment().id;
        let len = self.requests.iter().map(DecodeRequest::output_len).sum();
        Buffer::build(len, |mut rest| {
            for request in &self.requests {
                let (out, tail) = rest.split_at_mut(request.output_len());
                if !request.decode(&mut self.reader, out) {
                    return Err(match self.reader.confirm_all_heard() {
                        true => Error::Unreadable { segment },
                        false => Error::OutOfReach { segment },
                    });
                }
                rest = tail;
            }
            Ok(())
        })
    }
}
