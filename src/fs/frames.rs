//! Compressing bytes into zstd frames, and getting them back.
//!
//! Nothing depends on zstd giving the same frame twice. A frame is made once, and from then on is
//! either copied or replaced under a new address.

use std::borrow::Cow;
use std::num::NonZero;
use std::sync::LazyLock;
use std::thread;

use bytes::Bytes;
use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::CParameter;

use super::error::Result;
use super::format::Place;
use crate::drive::Buffer;
use crate::store;
use crate::wire::Malformed;

/// A frame has to save one part in this many of its content.
const LEAST_SAVED_PART: usize = 8;
/// It also has to save this many bytes, which pay for its longer entry in the tree.
const LEAST_SAVED_BYTES: usize = 64;
/// A sample is so many pieces of so many bytes.
const SAMPLE: (usize, usize) = (8, 64);
/// Each piece lies this much further into its stretch, so that they miss no data that is laid out in pages.
const STAGGER: usize = 521;
/// A sample of noise has about 221 different bytes, and fewer than this once in a thousand.
const VALUES_OF_NOISE: usize = 208;
/// Each further thread needs this much to do.
const BYTES_PER_THREAD: usize = 256 << 10;
const MOST_THREADS: usize = 8;

static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));
/// Compressors are kept, since making one takes longer than compressing a small file.
static IDLE: Mutex<Vec<Compressor<'static>>> = Mutex::new(Vec::new());

/// Makes a frame of each content that is worth it. A content is given as its consecutive parts.
pub fn compress_each(level: u8, contents: &[Vec<Bytes>]) -> Vec<Option<Bytes>> {
    let mut frames = vec![None; contents.len()];
    let bytes: usize = contents.iter().flatten().map(Bytes::len).sum();
    let jobs = Mutex::new(contents.iter().zip(&mut frames));
    let next_job = || jobs.lock().next();

    // This does jobs until one gives a frame, and returns false once none is left.
    let make_one = |packer: &mut Packer| {
        std::iter::from_fn(next_job).any(|(content, frame)| {
            *frame = packer.pack_if_worthwhile(content);
            frame.is_some()
        })
    };
    let make_all = |mut packer: Packer| while make_one(&mut packer) {};

    // Data that cannot be compressed is not worth a thread.
    let mut packer = Packer::new(level);
    if make_one(&mut packer) {
        thread::scope(|scope| {
            for _ in 1..(bytes / BYTES_PER_THREAD).min(MOST_THREADS).min(*CORES) {
                // If a thread cannot be started, the others do its share.
                let helper = thread::Builder::new().name("compress".to_owned());
                drop(helper.spawn_scoped(scope, || make_all(Packer::new(level))));
            }
            make_all(packer);
        });
    }
    frames
}

/// A frame of `content`, if that takes at most `most` bytes.
pub fn compress(level: u8, content: &[u8], most: usize) -> Option<Bytes> {
    Packer::new(level).pack(content, most)
}

/// The bytes of [`Place::whole`], from those that are stored at its address.
pub fn unpack(place: &Place, stored: Bytes) -> Result<Bytes> {
    if !place.is_frame() {
        return Ok(stored);
    }
    Buffer::build(place.whole().len() as usize, |content| decompress(&stored, content))
}

/// Fills `content`, or fails. Whatever the frame claims, zstd needs no memory but that and its tables.
pub fn decompress(frame: &[u8], content: &mut [u8]) -> Result<()> {
    let no_memory = |error| store::Error::Shortage(format!("cannot decompress: {error}"));
    let len = Decompressor::new().map_err(no_memory)?.decompress_to_buffer(frame, content).ok();
    if len == Some(content.len()) { Ok(()) } else { Err(Malformed("compressed frame").into()) }
}

/// Whether a sample has nearly every value of a byte. That is far quicker than having zstd try it, but
/// misses noise that repeats itself. So it is not asked if the bytes before have just made a frame.
fn looks_like_noise(bytes: &[u8]) -> bool {
    let ((pieces, len), mut is_seen) = (SAMPLE, [false; 256]);
    for (index, stretch) in bytes.chunks(bytes.len().div_ceil(pieces).max(len)).enumerate() {
        let skip = index * STAGGER % (stretch.len().saturating_sub(len) + 1);
        stretch[skip..].iter().take(len).for_each(|&byte| is_seen[usize::from(byte)] = true);
    }
    is_seen.iter().filter(|&&seen| seen).count() >= VALUES_OF_NOISE
}

/// One thread's compressor. Whatever goes wrong in it only leaves bytes uncompressed.
struct Packer {
    compressor: Option<Compressor<'static>>,
    scratch: Vec<u8>,
    has_succeeded: bool,
}

impl Packer {
    fn new(level: u8) -> Self {
        let idle = IDLE.lock().pop();
        let compressor = idle.or_else(|| Compressor::new(0).ok()).and_then(|mut compressor| {
            compressor.set_parameter(CParameter::CompressionLevel(level.into())).ok()?;
            compressor.set_parameter(CParameter::ChecksumFlag(true)).ok()?;
            Some(compressor)
        });
        Self { compressor, scratch: Vec::new(), has_succeeded: false }
    }

    fn pack_if_worthwhile(&mut self, parts: &[Bytes]) -> Option<Bytes> {
        let len: usize = parts.iter().map(Bytes::len).sum();
        let most = len.checked_sub((len / LEAST_SAVED_PART).max(LEAST_SAVED_BYTES))?;

        if !self.has_succeeded && looks_like_noise(&parts[parts.len() / 2]) {
            return None;
        }

        let content = match parts {
            [whole] => Cow::Borrowed(&whole[..]),
            parts => Cow::Owned(parts.concat()),
        };
        let frame = self.pack(&content, most);
        self.has_succeeded = frame.is_some();
        frame
    }

    fn pack(&mut self, content: &[u8], most: usize) -> Option<Bytes> {
        self.scratch.clear();
        self.scratch.reserve(zstd::compress_bound(content.len()));
        let len = self.compressor.as_mut()?.compress_to_buffer(content, &mut self.scratch).ok()?;
        (len <= most).then(|| Bytes::copy_from_slice(&self.scratch))
    }
}

impl Drop for Packer {
    fn drop(&mut self) {
        IDLE.lock().extend(self.compressor.take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz::fuzz;
    use crate::sim::operation::{noise, prose};

    #[test]
    fn what_follows_noise_is_compressed_again_and_noise_is_not() {
        let is_noise = |number: u64| number % 16 < 11;
        let content = |number| if is_noise(number) { noise } else { prose }(number, 64 << 10);
        let contents: Vec<_> = (0..48).map(|number| vec![Bytes::from(content(number))]).collect();

        for (number, frame) in (0..).zip(compress_each(1, &contents)) {
            assert_eq!(frame.is_none(), is_noise(number), "{number}");
            if let Some(frame) = frame {
                let mut back = vec![0; 64 << 10];
                decompress(&frame, &mut back).unwrap();
                assert!(back == content(number));
            }
        }
    }

    #[test]
    fn only_noise_looks_like_noise() {
        assert!((0..100).filter(|&seed| looks_like_noise(&noise(seed, 64 << 10))).count() >= 98);
        let seven_bits: Vec<_> = noise(1, 64 << 10).iter().map(|byte| byte / 2).collect();
        let padded = (0..16).flat_map(|seed| [noise(seed, 500), vec![0; 3596]].concat()).collect();
        let half = [noise(1, 32 << 10), prose(1, 32 << 10)].concat();
        assert!(
            ![seven_bits, half, padded, prose(1, 64 << 10), Vec::new()]
                .iter()
                .any(|it| looks_like_noise(it))
        );
    }

    #[test]
    fn noise_that_repeats_itself_is_compressed_only_after_other_data_was() {
        let repeating = || vec![noise(1, 8000).repeat(8).into()];
        let contents = [repeating(), vec![prose(1, 8000).into()], repeating(), repeating()];
        let kept = compress_each(1, &contents).iter().map(Option::is_some).collect::<Vec<_>>();
        assert_eq!(kept, [false, true, true, true]);
    }

    #[test]
    fn a_frame_that_saves_too_little_is_not_kept() {
        let with_zeros = |zeros| vec![noise(1, 8000 - zeros).into(), vec![0; zeros].into()];
        let contents = [with_zeros(1200), vec![vec![0; 70].into()], with_zeros(800)];
        let kept = compress_each(1, &contents).iter().map(Option::is_some).collect::<Vec<_>>();
        assert_eq!(kept, [true, false, false]);
    }

    #[test]
    fn a_damaged_frame_is_an_error_or_gives_the_right_bytes() {
        let content = prose(1, 3000);
        fuzz(&compress(1, &content, usize::MAX).unwrap(), |frame| {
            let mut back = vec![0; content.len()];
            let result = decompress(frame, &mut back);
            assert!(result.as_ref().map_or_else(|error| error.is_lost(), |()| back == content));
            result.is_ok()
        });
    }

    #[test]
    fn a_frame_of_another_length_is_an_error() {
        for len in [99, 101, 64 << 20] {
            let frame = compress(1, &vec![0; len], usize::MAX).unwrap();
            assert!(decompress(&frame, &mut [0; 100]).unwrap_err().is_lost(), "{len}");
        }
    }
}
