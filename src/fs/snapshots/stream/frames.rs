//! Cutting a stream into frames, each with a length and a checksum.
//!
//! Each checksum is seeded with the one before, and the first with the version. So a frame that is missing, repeated, out of place or
//! from another stream does not check.

use std::hash::Hasher;
use std::io::{self, ErrorKind, Read, Write};

use twox_hash::XxHash3_64;

use crate::fs::error::{Error, Result};

const MAGIC: &[u8; 8] = b"PEELFSST";
const VERSION: u32 = 1;
/// The most bytes of a file in one frame.
pub const MAX_DATA: usize = 1 << 20;
const MAX_FRAME: usize = MAX_DATA + 4096;

pub struct FrameWriter<'a> {
    out: &'a mut dyn Write,
    checksum: u64,
}

impl<'a> FrameWriter<'a> {
    pub fn begin(out: &'a mut dyn Write) -> Result<Self> {
        out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat()).map_err(cannot_write)?;
        Ok(Self { out, checksum: VERSION.into() })
    }

    /// Writes a frame that is given in two parts, so that a file's bytes need not be copied.
    pub fn write(&mut self, head: &[u8], tail: &[u8]) -> Result<()> {
        let mut hasher = XxHash3_64::with_seed(self.checksum);
        hasher.write(head);
        hasher.write(tail);
        self.checksum = hasher.finish();

        let len = (head.len() + tail.len()) as u32;
        let parts = [&len.to_le_bytes(), head, tail, &self.checksum.to_le_bytes()];
        parts.into_iter().try_for_each(|part| self.out.write_all(part)).map_err(cannot_write)
    }

    pub fn end(self) -> Result<()> {
        self.out.flush().map_err(cannot_write)
    }
}

fn cannot_write(error: io::Error) -> Error {
    Error::Refused(format!("cannot write the stream: {error}"))
}

pub struct FrameReader<'a> {
    input: &'a mut dyn Read,
    checksum: u64,
    /// Where the frame that was read last begins, and where the next one does.
    frame_start: u64,
    position: u64,
}

impl<'a> FrameReader<'a> {
    pub fn begin(input: &'a mut dyn Read) -> Result<Self> {
        let mut reader = Self { input, checksum: VERSION.into(), frame_start: 0, position: 0 };
        let why = match reader.read_up_to(MAGIC.len())? {
            start if start.is_empty() => "the input is empty; did `peelfs send` fail?".to_owned(),
            start if !MAGIC.starts_with(&start) => {
                "the input is not a stream from `peelfs send`".to_owned()
            }
            _ => match u32::from_le_bytes(reader.read_array()?) {
                VERSION => return Ok(reader),
                version => format!(
                    "the stream has a version ({version}) unknown to this peelfs; install a newer one"
                ),
            },
        };
        Err(Error::Refused(why))
    }

    /// The next frame, once its checksum has been verified.
    pub fn read(&mut self) -> Result<Vec<u8>> {
        self.frame_start = self.position;
        let len = u32::from_le_bytes(self.read_array()?) as usize;
        if len > MAX_FRAME {
            return Err(self.damaged("a record is too long"));
        }

        let frame = self.read_exactly(len)?;
        self.checksum = XxHash3_64::oneshot_with_seed(self.checksum, &frame);
        if u64::from_le_bytes(self.read_array()?) != self.checksum {
            return Err(self.damaged("a checksum is wrong"));
        }
        Ok(frame)
    }

    /// Fails unless the input ends here.
    pub fn end(&mut self) -> Result<()> {
        self.frame_start = self.position;
        match self.read_up_to(1)?[..] {
            [] => Ok(()),
            _ => Err(self.damaged("more bytes follow its end")),
        }
    }

    /// The error for a fault in the frame that was read last.
    pub fn damaged(&self, why: impl std::fmt::Display) -> Error {
        Error::Refused(format!("the stream is damaged at byte {}: {why}", self.frame_start))
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.read_exactly(N)?.try_into().expect("exactly that many bytes were read"))
    }

    fn read_exactly(&mut self, len: usize) -> Result<Vec<u8>> {
        let bytes = self.read_up_to(len)?;
        if bytes.len() < len {
            return Err(Error::Refused(format!(
                "the stream is cut short after {} bytes",
                self.position
            )));
        }
        Ok(bytes)
    }

    fn read_up_to(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len.min(MAX_DATA));
        match self.input.take(len as u64).read_to_end(&mut bytes) {
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                return Err(Error::Refused(format!("cannot read the stream: {error}")));
            }
            _ => self.position += bytes.len() as u64,
        }
        Ok(bytes)
    }
}
