//! Runs a capture through the clouds in virtual time.
//!
//! Time zero is the first packet's timestamp. Only the packets in flight are held in memory.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::rc::Rc;

use npemu_dataplane::settings::Settings;
use npemu_dataplane::units::{ByteSize, Nanos};
use npemu_dataplane::{
    Direction, Driver, DropCause, Drops, Framing, HeapBuffers, IcmpReply, LinkId, Packet, Pipeline,
    Reading, Tally,
};
use npemu_nic_io::capture::{FileError, Item, LinkHeader, PacketDirection, Reader, Record, Writer};

use crate::{Fate, FateLog, FlowKey, Picks};

/// Packets between two reports of progress.
const PROGRESS_EVERY: u64 = 4096;
/// Packets that are written together. They have left the cache during their delay, and come back sooner side by side.
const BATCH: usize = 32;
/// What a packet in flight takes beside its bytes: its tag and descriptor, with room for their lists to grow.
const PACKET_BYTES: u64 = 320;
/// A watcher sees every packet of a sample that has no more than these.
const PICKED: usize = 1 << 16;
/// A watcher gets one sample of a longer silence, so that a gap of years costs no time.
const SILENCE: Nanos = Nanos::from_secs(60);

/// Follows a replay.
pub trait Watcher {
    /// So many bytes of the input have been read.
    fn progress(&mut self, bytes: u64);

    /// How long after the last one it wants the next sample, if it wants any.
    fn interval(&self) -> Option<Nanos> {
        None
    }

    /// The totals up to `now`, and what was picked since the last sample.
    fn sample(&mut self, _now: Nanos, _totals: &Replayed, _picks: &Picks) {}
}

struct Progress<F>(F);

impl<F: FnMut(u64)> Watcher for Progress<F> {
    fn progress(&mut self, bytes: u64) {
        self.0(bytes);
    }
}

/// What a [`replay`] did. Packets received and duplicated equal those sent and dropped.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Replayed {
    /// Read from the input.
    pub received: Tally,
    /// Copies that the clouds made.
    pub duplicated: u64,
    /// Written to the output.
    pub sent: Tally,
    /// Dropped, by cause.
    pub dropped: Drops,
    /// ICMP errors that hops sent back. They go the other way, so they are not in the output.
    pub replies: u64,
    /// Packets stamped earlier than one before them, and so given its time.
    pub stepped_back: u64,
    /// Packets of a link type whose headers npemu cannot find.
    pub unparsed: u64,
    /// From the first arrival to the last departure or drop.
    pub duration: Nanos,
    /// Each cloud's link at the end, in the order of the settings.
    pub reading: Reading,
}

/// Passes the packets of `input` through the clouds in `direction`, and writes each to `output` stamped with
/// its departure. `progress` is told now and then how many bytes of the input have been read.
pub fn replay(
    settings: &Settings,
    direction: Direction,
    input: &mut Reader,
    output: &mut Writer<impl Write>,
    log: Option<&mut FateLog>,
    progress: impl FnMut(u64),
) -> Result<Replayed, FileError> {
    replay_within(ByteSize(u64::MAX), settings, direction, input, output, log, progress)
}

/// As [`replay`], but it fails with [`ErrorKind::OutOfMemory`] once the packets in flight need more than `memory`.
pub fn replay_within(
    memory: ByteSize,
    settings: &Settings,
    direction: Direction,
    input: &mut Reader,
    output: &mut Writer<impl Write>,
    log: Option<&mut FateLog>,
    progress: impl FnMut(u64),
) -> Result<Replayed, FileError> {
    replay_watched(memory, settings, direction, input, output, log, &mut Progress(progress))
}

/// As [`replay_within`], under the eyes of `watcher`.
pub fn replay_watched(
    memory: ByteSize,
    settings: &Settings,
    direction: Direction,
    input: &mut Reader,
    output: &mut Writer<impl Write>,
    log: Option<&mut FateLog>,
    watcher: &mut dyn Watcher,
) -> Result<Replayed, FileError> {
    let next_sample = watcher.interval().unwrap_or(Nanos::NEVER);
    let logged_drops = log.is_some().then(VecDeque::new);
    let mut driver = ReplayDriver {
        direction,
        buffers: HeapBuffers::default(),
        logged_drops,
        totals: Replayed::default(),
        memory,
        held: 0,
        overrun: None,
        picks: watcher.interval().map_or_else(Picks::default, |_| Picks::new(PICKED)),
    };
    let pipeline = Pipeline::new(settings, direction, &mut driver)
        .map_err(|error| FileError::Usage(error.to_string()))?;
    let clouds = settings.clouds.iter().map(|cloud| cloud.name.as_str()).collect();
    let mut run = Run {
        pipeline,
        driver,
        output,
        log,
        clouds,
        origin: None,
        now: Nanos::ZERO,
        watcher,
        next_sample,
    };
    let mut framings = Vec::new();
    loop {
        // What had left before the damage still goes to a reader of the output.
        let item = match input.read() {
            Ok(Some(item)) => item,
            Ok(None) => break,
            Err(error) => return run.write_what_is_settled().and(Err(error)),
        };
        match item {
            Item::Interface(interface) => {
                framings.push(framing(interface.link_type.header()));
                run.output.add_interface(interface)?;
            }
            Item::Packet(record) => {
                run.arrive(&record, framings[record.interface as usize])?;
                if run.driver.totals.received.packets.is_multiple_of(PROGRESS_EVERY) {
                    run.watcher.progress(input.bytes_read());
                }
            }
        }
    }
    run.finish()
}

fn framing(header: Option<LinkHeader>) -> Framing {
    match header {
        Some(LinkHeader::Ethernet) => Framing::Ethernet,
        Some(LinkHeader::RawIp) => Framing::RawIp,
        Some(LinkHeader::LinuxCooked) => Framing::LinuxCooked,
        Some(LinkHeader::LinuxCooked2) => Framing::LinuxCooked2,
        Some(LinkHeader::Loopback) => Framing::Loopback,
        _ => Framing::Other,
    }
}

/// What the input says of a packet and the clouds have no use for.
#[derive(Clone, Default)]
struct Tag {
    number: u64,
    interface: u32,
    wire_len: u32,
    flow: Option<PacketDirection>,
    comment: Option<Rc<str>>,
}

struct ReplayDriver {
    direction: Direction,
    buffers: HeapBuffers<Tag>,
    /// Drops with their packets' numbers, waiting for their place in the log, if there is one.
    logged_drops: Option<VecDeque<(u64, Fate)>>,
    totals: Replayed,
    memory: ByteSize,
    /// The bytes that the packets in flight take.
    held: u64,
    /// How many packets were in flight when one more first did not fit in `memory`.
    overrun: Option<u64>,
    picks: Picks,
}

/// The memory that a packet with these `bytes` and this `tag` takes. A buffer is up to a quarter larger than its frame.
#[inline]
fn cost(bytes: usize, tag: &Tag) -> u64 {
    PACKET_BYTES + (bytes + bytes / 4 + tag.comment.as_ref().map_or(0, |text| text.len())) as u64
}

impl ReplayDriver {
    /// Counts a packet of this `cost` in, if it fits.
    #[inline]
    fn admit(&mut self, cost: u64) -> bool {
        let unlogged = self.logged_drops.as_ref().map_or(0, VecDeque::len) as u64;
        if self.overrun.is_none() && self.held + cost + unlogged * PACKET_BYTES <= self.memory.0 {
            self.held += cost;
            return true;
        }
        let Replayed { received, duplicated, sent, dropped, .. } = &self.totals;
        self.overrun.get_or_insert(received.packets + duplicated - sent.packets - dropped.total());
        false
    }

    #[inline]
    fn cost(&mut self, packet: &Packet) -> u64 {
        cost(self.buffers.bytes(packet).len(), self.buffers.tag(packet))
    }

    #[inline]
    fn release(&mut self, packet: &Packet) {
        self.held -= self.cost(packet);
        self.buffers.release(packet);
    }

    #[inline]
    fn check_memory(&self) -> Result<(), FileError> {
        let Some(packets) = self.overrun else { return Ok(()) };
        let message = format!(
            "stopped at packet {} of the input: {packets} packets in flight need more than the memory \
             limit of {}\n  fix: shorten the delay, limit the queues, duplicate less, or raise the \
             limit with --memory SIZE",
            self.totals.received.packets, self.memory
        );
        Err(io::Error::new(ErrorKind::OutOfMemory, message).into())
    }
}

impl Driver for ReplayDriver {
    #[inline]
    fn head(&mut self, packet: &Packet) -> &mut [u8] {
        self.buffers.bytes(packet)
    }

    fn duplicate(&mut self, packet: &Packet) -> Option<u32> {
        let cost = self.cost(packet);
        self.admit(cost).then_some(())?;
        self.totals.duplicated += 1;
        Some(self.buffers.duplicate(packet))
    }

    fn discard(&mut self, packet: &Packet, link: Option<LinkId>, cause: DropCause) {
        self.totals.dropped[cause] += 1;
        self.totals.duration = self.totals.duration.max(packet.time);
        if let Some(drops) = &mut self.logged_drops {
            let fate = Fate::dropped(packet, self.direction, link, cause);
            drops.push_back((self.buffers.tag(packet).number, fate));
        }
        self.release(packet);
    }

    fn reply(&mut self, _: IcmpReply, _: &[u8]) {
        self.totals.replies += 1;
    }

    #[inline(always)]
    fn dequeued(&mut self, link: LinkId, waits: &[Nanos]) {
        self.picks.dequeued(link, waits);
    }
}

struct Run<'a, 'b, W> {
    pipeline: Pipeline,
    driver: ReplayDriver,
    output: &'a mut Writer<W>,
    log: Option<&'a mut FateLog>,
    clouds: Vec<&'a str>,
    /// The date of time zero.
    origin: Option<u64>,
    /// The latest arrival, and after the last one the latest event.
    now: Nanos,
    watcher: &'b mut dyn Watcher,
    next_sample: Nanos,
}

impl<W: Write> Run<'_, '_, W> {
    #[inline]
    fn arrive(&mut self, record: &Record<'_>, framing: Framing) -> Result<(), FileError> {
        let origin = *self.origin.get_or_insert(record.time);
        match record.time.checked_sub(origin).map(Nanos).filter(|&time| time >= self.now) {
            Some(time) => self.advance(time)?,
            None => {
                self.driver.totals.stepped_back += 1;
                self.advance(self.now)?;
            }
        }
        if self.driver.totals.received.packets.is_multiple_of(BATCH as u64) {
            self.write_what_is_settled()?;
        }

        let (totals, len) =
            (&mut self.driver.totals, record.wire_len.max(record.bytes.len() as u32));
        totals.received.add(len);
        totals.unparsed += u64::from(framing == Framing::Other);
        let &Record { interface, wire_len, flow, comment, .. } = record;
        let (number, comment) = (totals.received.packets, comment.map(Rc::from));
        let tag = Tag { number, interface, wire_len, flow, comment };
        if !self.driver.admit(cost(record.bytes.len(), &tag)) {
            return self.driver.check_memory();
        }
        let buffer = self.driver.buffers.create(record.bytes, tag);
        self.pipeline.inject(Packet::new(self.now, buffer, len, framing), &mut self.driver);
        Ok(())
    }

    #[inline]
    fn advance(&mut self, time: Nanos) -> Result<(), FileError> {
        if self.next_sample < time {
            self.sample_before(time)?;
        }
        self.now = time;
        self.pipeline.advance(time, &mut self.driver);
        Ok(())
    }

    #[cold]
    fn sample_before(&mut self, time: Nanos) -> Result<(), FileError> {
        let mut was_empty = false;
        while self.next_sample < time {
            self.now = self.next_sample;
            self.pipeline.advance(self.now, &mut self.driver);
            self.write_what_is_settled()?;
            self.sample();
            // After one sample with no packet in it.
            if was_empty && time - self.now > SILENCE {
                self.next_sample = time - Nanos(1);
            }
            was_empty = self.pipeline.in_flight() == 0;
        }
        Ok(())
    }

    fn sample(&mut self) {
        self.pipeline.advance(self.next_sample, &mut self.driver);
        let mut reading = std::mem::take(&mut self.driver.totals.reading);
        self.pipeline.peek(&mut reading, &mut self.driver);
        self.driver.totals.reading = reading;
        self.watcher.sample(self.next_sample, &self.driver.totals, &self.driver.picks);
        self.driver.picks.clear();
        self.next_sample += self.watcher.interval().unwrap_or(Nanos::NEVER);
    }

    #[inline]
    fn write_what_is_settled(&mut self) -> Result<(), FileError> {
        self.driver.check_memory()?;
        let mut packets = [Packet::default(); BATCH];
        while let count @ 1.. = self.pipeline.pop_burst(self.now, &mut packets) {
            self.driver.buffers.prefetch(&packets[..count]);
            packets[..count].iter().try_for_each(|packet| self.depart(packet))?;
        }
        self.log_drops(Nanos::NEVER)
    }

    #[inline]
    fn depart(&mut self, packet: &Packet) -> Result<(), FileError> {
        let tag = self.driver.buffers.tag(packet).clone();
        self.log_drops(packet.time)?;
        if let Some(log) = &mut self.log {
            let fate = Fate::sent(packet, self.driver.direction, packet.time);
            log.write(Some(tag.number), &fate, &self.clouds)?;
        }
        let date =
            self.origin.and_then(|origin| origin.checked_add(packet.time.0)).ok_or_else(|| {
                FileError::Usage(format!(
                    "packet {} would leave after the year 2554; check its timestamp and the rate",
                    tag.number
                ))
            })?;
        let mut record = Record::new(date, self.driver.buffers.bytes(packet));
        (record.interface, record.wire_len) = (tag.interface, tag.wire_len);
        (record.flow, record.comment) = (tag.flow, tag.comment.as_deref());
        self.output.write(&record)?;
        let ReplayDriver { picks, buffers, .. } = &mut self.driver;
        picks.sent.offer(1, |_| {
            (FlowKey::of(buffers.bytes(packet), packet.len, packet.framing()), packet.len)
        });
        self.driver.release(packet);
        let totals = &mut self.driver.totals;
        totals.sent.add(packet.len);
        totals.duration = totals.duration.max(packet.time);
        Ok(())
    }

    #[inline]
    fn log_drops(&mut self, until: Nanos) -> Result<(), FileError> {
        if let (Some(log), Some(drops)) = (&mut self.log, &mut self.driver.logged_drops) {
            while let Some((number, fate)) = drops.pop_front_if(|(_, fate)| fate.time <= until) {
                log.write(Some(number), &fate, &self.clouds)?;
            }
        }
        Ok(())
    }

    /// Lets every packet out, and drops those that a stalled link would keep for ever.
    fn finish(mut self) -> Result<Replayed, FileError> {
        while self.pipeline.in_flight() > 0 && self.pipeline.next_deadline() != Nanos::NEVER {
            self.advance(self.now.max(self.pipeline.next_deadline()))?;
            self.write_what_is_settled()?;
        }
        self.pipeline.abandon(&mut self.driver);
        self.write_what_is_settled()?;
        let mut reading = Reading::default();
        self.pipeline.read(&mut reading, &mut self.driver);
        // The last sample is as long as the others, since a stub of one would have a wild rate.
        if self.next_sample != Nanos::NEVER {
            self.sample();
        }
        Ok(Replayed { reading, ..self.driver.totals })
    }
}
