//! Writes pcap or pcapng, little-endian and with nanosecond timestamps.

use std::io::{self, Write};
use std::path::Path;

use super::pcap::{FCS_PRESENT, NANOSECOND_MAGIC};
use super::pcapng::{BYTE_ORDER_MAGIC, block, option};
use super::{FileError, Format, Interface, LinkType, MAX_RECORD, NANOS_PER_SEC, Record};
use crate::OutputFile;

/// Writes a capture in small pieces, so `W` should be buffered, as an [`OutputFile`] is.
pub struct Writer<W> {
    out: W,
    format: Format,
    interfaces: Vec<Interface>,
    /// The interface that a pcap file's header describes: that of the first packet.
    described: Option<usize>,
    /// The options of the block being written.
    options: Vec<u8>,
}

impl Writer<OutputFile> {
    /// Starts the file `path`, in the format that its extension names or else in `fallback`. It may not
    /// be any of `others`.
    pub fn create(path: &Path, others: &[&Path], fallback: Format) -> Result<Self, FileError> {
        let out = OutputFile::create(path, others)?;
        if out.is_terminal() {
            return Err(FileError::Usage(
                "a capture is not for a terminal; name a file or pipe it to a program".into(),
            ));
        }
        Self::new(out, Format::named_by(path).unwrap_or(fallback))
    }
}

impl<W: Write> Writer<W> {
    /// Starts a capture that has no interface yet.
    pub fn new(out: W, format: Format) -> Result<Self, FileError> {
        let mut writer =
            Self { out, format, interfaces: Vec::new(), described: None, options: Vec::new() };
        if format == Format::Pcapng {
            writer.text_option(option::APPLICATION, Some("npemu"));
            // Version 1.0, and a section of unknown length.
            writer.block(block::SECTION, [BYTE_ORDER_MAGIC, 1, u32::MAX, u32::MAX], &[])?;
        }
        Ok(writer)
    }

    /// Adds an interface and returns its number, for [`Record::interface`]. The first is 0.
    pub fn add_interface(&mut self, interface: Interface) -> Result<u32, FileError> {
        if self.format == Format::Pcapng {
            self.text_option(option::NAME, interface.name.as_deref());
            self.text_option(option::DESCRIPTION, interface.description.as_deref());
            self.option(option::RESOLUTION, &[9]);
            if let Some(len) = interface.fcs_len {
                self.option(option::FCS_LEN, &[len]);
            }
            let fields = [interface.link_type.0.into(), interface.written_snap_len()];
            self.block(block::INTERFACE, fields, &[])?;
        }
        self.interfaces.push(Interface { name: None, description: None, ..interface });
        Ok(self.interfaces.len() as u32 - 1)
    }

    /// Adds a packet. pcap leaves out its flow and comment.
    #[inline]
    pub fn write(&mut self, record: &Record<'_>) -> Result<(), FileError> {
        let stored = record.bytes.len();
        if record.interface as usize >= self.interfaces.len() || stored > MAX_RECORD {
            let number = record.interface;
            return Err(FileError::Usage(format!(
                "a packet of {stored} bytes on interface {number} is too long or has no interface"
            )));
        }
        if self.format == Format::Pcap {
            return self.pcap_record(record);
        }
        self.text_option(option::COMMENT, record.comment);
        if let Some(flow) = record.flow {
            self.option(option::PACKET_FLAGS, &(flow as u32).to_le_bytes());
        }
        let (high, low) = ((record.time >> 32) as u32, record.time as u32);
        let fields = [record.interface, high, low, stored as u32, record.wire_len];
        Ok(self.block(block::ENHANCED_PACKET, fields, record.bytes)?)
    }

    /// Passes on what has been written, for a reader that is waiting for it.
    pub fn flush(&mut self) -> Result<(), FileError> {
        Ok(self.out.flush()?)
    }

    /// Ends the capture and gives back what it was written to.
    pub fn finish(mut self) -> Result<W, FileError> {
        if self.format == Format::Pcap && self.described.is_none() {
            self.interfaces.push(Interface::new(LinkType::ETHERNET));
            self.pcap_header(0)?;
        }
        self.flush()?;
        Ok(self.out)
    }

    fn pcap_header(&mut self, number: usize) -> io::Result<()> {
        const VERSION_2_4: u32 = 2 | 4 << 16;
        self.described = Some(number);
        let interface = &self.interfaces[number];
        let fcs = interface.fcs_len.map_or(0, |len| FCS_PRESENT | u32::from(len / 2) << 28);
        let link = fcs | u32::from(interface.link_type.0);
        self.words([NANOSECOND_MAGIC, VERSION_2_4, 0, 0, interface.written_snap_len(), link])
    }

    #[inline]
    fn pcap_record(&mut self, record: &Record<'_>) -> Result<(), FileError> {
        let number = record.interface as usize;
        if self.described.is_none() {
            self.pcap_header(number)?;
        }
        let (file, own) =
            (&self.interfaces[self.described.unwrap_or(number)], &self.interfaces[number]);
        if file.link_type != own.link_type {
            let (first, second) = (file.link_type.0, own.link_type.0);
            return Err(needs_pcapng(&format!("two link types ({first} and {second})")));
        }
        if file.fcs_len.unwrap_or(0) != own.fcs_len.unwrap_or(0) {
            return Err(needs_pcapng("frames both with and without their check sequence"));
        }
        let stored = record.bytes.len() as u32;
        if stored > file.written_snap_len() {
            return Err(needs_pcapng(&format!("a packet of {stored} bytes")));
        }
        let seconds = u32::try_from(record.time / NANOS_PER_SEC)
            .map_err(|_| needs_pcapng("a date after February 2106"))?;
        self.words([seconds, (record.time % NANOS_PER_SEC) as u32, stored, record.wire_len])?;
        Ok(self.out.write_all(record.bytes)?)
    }

    #[inline]
    fn text_option(&mut self, code: u16, text: Option<&str>) {
        if let Some(text) = text {
            self.option(code, &text.as_bytes()[..text.floor_char_boundary(u16::MAX.into())]);
        }
    }

    fn option(&mut self, code: u16, value: &[u8]) {
        self.options.extend(code.to_le_bytes());
        self.options.extend((value.len() as u16).to_le_bytes());
        self.options.extend(value);
        self.options.resize(self.options.len().next_multiple_of(4), 0);
    }

    /// Writes a pcapng block with the options gathered for it.
    #[inline]
    fn block<const N: usize>(
        &mut self,
        kind: u32,
        fields: [u32; N],
        data: &[u8],
    ) -> io::Result<()> {
        if !self.options.is_empty() {
            self.option(option::END, &[]);
        }
        let padded = data.len().next_multiple_of(4);
        let len = (12 + 4 * N + padded + self.options.len()) as u32;
        self.words([kind, len])?;
        self.words(fields)?;
        self.out.write_all(data)?;
        self.out.write_all(&[0; 3][..padded - data.len()])?;
        self.out.write_all(&self.options)?;
        self.options.clear();
        self.words([len])
    }

    #[inline]
    fn words<const N: usize>(&mut self, words: [u32; N]) -> io::Result<()> {
        self.out.write_all(words.map(u32::to_le_bytes).as_flattened())
    }
}

#[cold]
fn needs_pcapng(what: &str) -> FileError {
    FileError::Usage(format!("a pcap file cannot hold {what}; end the output's name in .pcapng"))
}
