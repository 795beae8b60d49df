//! Reads a capture of any format, told by its content.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use super::input::Input;
use super::pcap::Pcap;
use super::pcapng::Pcapng;
use super::{FileError, Format, Interface, Record};

/// One thing in a capture.
#[derive(Debug, PartialEq, Eq)]
pub enum Item<'a> {
    /// The next interface. It comes before its packets.
    Interface(Interface),
    /// A packet. One that has no time, or an impossible one, gets that of the packet before.
    Packet(Record<'a>),
}

enum Parser {
    Pcap(Pcap),
    Pcapng(Pcapng),
}

/// Streams the interfaces and packets of a pcap or pcapng file, which may be compressed with gzip.
pub struct Reader {
    input: Input,
    parser: Parser,
    size: Option<u64>,
}

impl Reader {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let (name, file) = if path == Path::new("-") {
            ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let file = file.map_err(|e| FileError::Usage(format!("cannot read {name}: {e}")))?;
        if file.is_terminal() {
            return Err(FileError::Usage(format!(
                "{name} is a terminal; name a capture file or pipe one in"
            )));
        }
        let size = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        Ok(Self { size, ..Self::new(name, file)? })
    }

    /// Reads from `source`, which messages call `name`.
    pub fn new(
        name: impl Into<String>,
        source: impl Read + Send + 'static,
    ) -> Result<Self, FileError> {
        let mut input = Input::new(name.into(), Box::new(source))?;
        let magic = input.has(4)?.then(|| input.ahead());
        let parser = magic.and_then(|magic| {
            let pcap = Pcap::recognise(magic).map(Parser::Pcap);
            pcap.or_else(|| Pcapng::recognise(magic).map(Parser::Pcapng))
        });
        let header = if let Some(Parser::Pcapng(_)) = parser { 28 } else { 24 };
        let fault = match parser {
            Some(parser) if input.has(header)? => return Ok(Self { input, parser, size: None }),
            Some(_) => "ends within its header and holds no packets".into(),
            None => what_it_is_instead(input.ahead()),
        };
        Err(FileError::Usage(format!("{} {fault}", input.name)))
    }

    /// The next interface or packet; `None` after the last whole one.
    #[inline]
    pub fn read(&mut self) -> Result<Option<Item<'_>>, FileError> {
        match &mut self.parser {
            Parser::Pcap(parser) => parser.read(&mut self.input),
            Parser::Pcapng(parser) => parser.read(&mut self.input),
        }
    }

    /// Once [`Self::read`] has given `None`: what the user should know of the file's faults.
    pub fn warnings(&self) -> Vec<String> {
        let (name, mut warnings) = (&self.input.name, Vec::new());
        if let Parser::Pcapng(Pcapng { impossible_dates: count @ 1.., .. }) = self.parser {
            warnings.push(format!(
                "{name} has dates outside 1970 to 2554, {count} in all; each was given the time before it"
            ));
        }
        if self.input.is_cut_off() {
            warnings.push(format!(
                "{name} is cut off in the middle; every whole packet before the cut was used"
            ));
        }
        warnings
    }

    /// The format that the content showed.
    pub fn format(&self) -> Format {
        match self.parser {
            Parser::Pcap(_) => Format::Pcap,
            Parser::Pcapng(_) => Format::Pcapng,
        }
    }

    /// The length of the file, unless it is a stream.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// How much of [`Self::size`] has been read.
    pub fn bytes_read(&self) -> u64 {
        self.input.bytes_read()
    }
}

fn what_it_is_instead(start: &[u8]) -> String {
    const PACKERS: [(&[u8], &str); 6] = [
        (b"\x28\xb5\x2f\xfd", "zstdcat"),
        (b"\xfd7zXZ", "xzcat"),
        (b"BZh", "bzcat"),
        (b"\x04\x22\x4d\x18", "lz4cat"),
        (b"PK\x03\x04", "unzip -p"),
        (b"\x1f\x8b", "zcat"),
    ];
    match PACKERS.iter().find(|(magic, _)| start.starts_with(magic)) {
        Some((_, tool)) => {
            format!(
                "is packed in a way that npemu does not read; pipe it in: {tool} FILE | npemu ..."
            )
        }
        None if start.is_empty() => "is empty, not a pcap or pcapng capture".into(),
        None => "is not a pcap or pcapng capture; editcap converts other formats".into(),
    }
}
