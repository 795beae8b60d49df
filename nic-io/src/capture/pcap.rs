//! Reading pcap (draft-ietf-opsawg-pcap).

use super::input::{Input, Order};
use super::{FileError, Interface, Item, LinkType, MAX_RECORD, NANOS_PER_SEC, Record};

pub(super) const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// In the link type's word: the top four bits give the length of the FCS in 16-bit words.
pub(super) const FCS_PRESENT: u32 = 1 << 26;
const FILE_HEADER: usize = 24;

/// Magic number, nanoseconds in a tick and length of a record's header. The last is Kuznetzov's
/// variant, which some routers still write.
const VARIANTS: [(u32, u64, usize); 3] =
    [(0xa1b2_c3d4, 1000, 16), (NANOSECOND_MAGIC, 1, 16), (0xa1b2_cd34, 1000, 24)];

pub(super) struct Pcap {
    order: Order,
    tick: u64,
    record_header: usize,
    /// The most bytes that a packet may store, once the file's header has been read.
    limit: Option<usize>,
}

impl Pcap {
    /// A parser, if the four bytes of `magic` start a pcap file.
    pub(super) fn recognise(magic: &[u8]) -> Option<Self> {
        VARIANTS.into_iter().find_map(|(number, tick, record_header)| {
            let order = Order::that_gives(number, magic, 0)?;
            Some(Self { order, tick, record_header, limit: None })
        })
    }

    #[inline]
    pub(super) fn read<'a>(&mut self, input: &'a mut Input) -> Result<Option<Item<'a>>, FileError> {
        let Some(limit) = self.limit else {
            return self.file_header(input);
        };
        if !input.has(self.record_header)? {
            return Ok(None);
        }
        let [seconds, ticks, stored, wire_len] =
            [0, 4, 8, 12].map(|at| self.order.u32(input.ahead(), at));
        if stored as usize > limit {
            return Err(input.damaged(format_args!(
                "a packet claims to store {stored} bytes, and the limit is {limit}"
            )));
        }
        let len = self.record_header + stored as usize;
        if !input.has(len)? {
            return Ok(None);
        }
        let time = u64::from(seconds) * NANOS_PER_SEC + u64::from(ticks) * self.tick;
        let bytes = &input.take(len)[self.record_header..];
        Ok(Some(Item::Packet(Record { wire_len, ..Record::new(time, bytes) })))
    }

    fn file_header(&mut self, input: &mut Input) -> Result<Option<Item<'static>>, FileError> {
        if !input.has(FILE_HEADER)? {
            return Ok(None);
        }
        let version = self.order.u16(input.ahead(), 4);
        if version != 2 {
            return Err(input.damaged(format_args!("it claims pcap version {version}, not 2")));
        }
        let header = input.take(FILE_HEADER);
        let link = self.order.u32(header, 20);
        let interface = Interface {
            snap_len: self.order.u32(header, 16),
            fcs_len: (link & FCS_PRESENT != 0).then_some((link >> 28) as u8 * 2),
            ..Interface::new(LinkType(link as u16))
        };
        // Some writers overstep their own snapshot length, so a short one is no limit.
        self.limit = Some((interface.written_snap_len() as usize).min(MAX_RECORD));
        Ok(Some(Item::Interface(interface)))
    }
}
