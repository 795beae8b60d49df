//! The bytes of a capture: decompressed if need be, and lent out of one buffer.

use std::io::{self, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use super::FileError;

/// Small enough to stay in the cache between the kernel's copy and ours.
const BUFFER: usize = 128 << 10;

/// Counts the bytes taken from the file, before decompression.
struct Counted {
    source: Box<dyn Read + Send>,
    count: u64,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.source.read(buffer).inspect(|&len| self.count += len as u64)
    }
}

enum Source {
    Plain(Counted),
    Gzip(Box<MultiGzDecoder<Counted>>),
}

pub(super) struct Input {
    pub(super) name: String,
    source: Source,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Where `buffer[start]` lies in the decompressed file.
    offset: u64,
    gzip_cut_off: bool,
}

impl Input {
    pub(super) fn new(name: String, mut source: Box<dyn Read + Send>) -> Result<Self, FileError> {
        let mut magic = Vec::new();
        if let Err(error) = source.by_ref().take(2).read_to_end(&mut magic) {
            return Err(FileError::Usage(format!("cannot read {name}: {error}")));
        }
        let gzip = magic == [0x1f, 0x8b];
        let counted = Counted { source: Box::new(Cursor::new(magic).chain(source)), count: 0 };
        let source = match gzip {
            true => Source::Gzip(Box::new(MultiGzDecoder::new(counted))),
            false => Source::Plain(counted),
        };
        let buffer = vec![0; BUFFER];
        Ok(Self { name, source, buffer, start: 0, end: 0, offset: 0, gzip_cut_off: false })
    }

    /// Whether `len` more bytes exist. If so, they are in [`Self::ahead`].
    #[inline]
    pub(super) fn has(&mut self, len: usize) -> Result<bool, FileError> {
        if self.end - self.start >= len { Ok(true) } else { self.refill(len) }
    }

    fn refill(&mut self, len: usize) -> Result<bool, FileError> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        while self.end < len && !self.gzip_cut_off {
            // The buffer grows with the bytes that came, never with a length that the file claims.
            if self.end == self.buffer.len() {
                self.buffer.resize(len.min(2 * self.end), 0);
            }
            let room = &mut self.buffer[self.end..];
            let (result, gzip) = match &mut self.source {
                Source::Plain(source) => (source.read(room), false),
                Source::Gzip(source) => (source.read(room), true),
            };
            match result {
                Ok(0) => break,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if gzip && error.kind() == ErrorKind::UnexpectedEof => {
                    self.gzip_cut_off = true;
                }
                Err(error) if gzip && error.raw_os_error().is_none() => {
                    return Err(self.damaged(format_args!("gzip finds: {error}")));
                }
                Err(error) => {
                    let message = format!("cannot read {}: {error}", self.name);
                    return Err(io::Error::new(error.kind(), message).into());
                }
            }
        }
        Ok(self.end >= len)
    }

    /// The bytes that have been read and not yet taken.
    #[inline]
    pub(super) fn ahead(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Moves on by `len` of the bytes [`Self::ahead`].
    #[inline]
    pub(super) fn take(&mut self, len: usize) -> &[u8] {
        self.start += len;
        self.offset += len as u64;
        &self.buffer[self.start - len..self.start]
    }

    /// Once [`Self::has`] has failed: whether the file ended in the middle of something.
    pub(super) fn is_cut_off(&self) -> bool {
        self.gzip_cut_off || self.start < self.end
    }

    pub(super) fn bytes_read(&self) -> u64 {
        match &self.source {
            Source::Plain(source) => source.count,
            Source::Gzip(source) => source.get_ref().count,
        }
    }

    /// The error for a fault in what starts at the first byte not yet taken.
    #[cold]
    pub(super) fn damaged(&self, fault: impl std::fmt::Display) -> FileError {
        FileError::Usage(format!(
            "{} is damaged at byte {}: {fault}; editcap can copy the packets before that to a new file",
            self.name, self.offset
        ))
    }
}

/// The byte order of a file or section. Its methods panic past the end of `bytes`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Order {
    Little,
    Big,
}

impl Order {
    /// The order in which the word at `at` is `magic`.
    pub(super) fn that_gives(magic: u32, bytes: &[u8], at: usize) -> Option<Self> {
        [Self::Little, Self::Big].into_iter().find(|order| order.u32(bytes, at) == magic)
    }

    #[inline]
    fn little<const N: usize>(self, bytes: &[u8], at: usize) -> [u8; N] {
        let mut field = [0; N];
        field.copy_from_slice(&bytes[at..at + N]);
        if let Self::Big = self {
            field.reverse();
        }
        field
    }

    #[inline]
    pub(super) fn u16(self, bytes: &[u8], at: usize) -> u16 {
        u16::from_le_bytes(self.little(bytes, at))
    }

    #[inline]
    pub(super) fn u32(self, bytes: &[u8], at: usize) -> u32 {
        u32::from_le_bytes(self.little(bytes, at))
    }

    pub(super) fn i64(self, bytes: &[u8], at: usize) -> i64 {
        i64::from_le_bytes(self.little(bytes, at))
    }
}
