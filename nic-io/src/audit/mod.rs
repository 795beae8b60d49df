//! Holding the ports' counts against the interfaces' own, to find frames that were lost out of their sight.

mod book;
mod ledger;

use std::thread;
use std::time::{Duration, Instant};

use book::{Book, Reading};

use crate::{Handover, Interface, Lane, PortError, PortInfo, RxCounters, TxCounters};

/// The time between two comparisons.
const ROUND: Duration = Duration::from_millis(250);
/// The time that a frame is given to get from the interface's count to the port's, or the other way.
const PAUSE: Duration = Duration::from_millis(20);
/// Milliseconds before each further comparison at the end, for as long as frames are missing.
const LAST_WAITS: [u64; 4] = [0, 80, 300, 600];

/// Those of each lane's receiver and transmitter, from A to B and then from B to A.
type LaneCounts = [(Handover, Handover); 2];

/// What an [`Audit`] has found on one interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortAudit {
    /// Whether it is a NIC, whose driver can fail with no counter moving.
    pub is_nic: bool,
    /// What its counters cannot tell, in words.
    pub blind_spot: Option<String>,
    /// A change since start-up that makes the run wrong, in words, and what to do about it.
    pub fault: Option<(String, String)>,
}

/// Compares counts while the lanes run elsewhere. The default one follows no interface.
#[derive(Default)]
pub struct Audit {
    books: [Option<Book>; 2],
    /// The readings from before the pause that is under way.
    before: Option<[Option<Reading>; 2]>,
    due: Option<Instant>,
}

impl Audit {
    /// `is_shared` says that the machine's own stack gets the port's frames too, and could take them round the emulator.
    pub(crate) fn follow(
        &mut self,
        side: usize,
        interface: &Interface,
        port: &PortInfo,
        is_shared: bool,
    ) -> Result<(), PortError> {
        self.books[side] = Some(Book::new(interface, port, is_shared)?);
        Ok(())
    }

    /// Counts from now on.
    pub(crate) fn begin(&mut self, lanes: &mut [Lane; 2]) {
        let delivered = lanes.each_mut().map(|lane| lane.receiver.handover()).map(|rx| rx.passed());
        // Some drivers count a frame only after they have delivered it.
        if delivered != [0; 2] {
            thread::sleep(PAUSE);
        }
        for (book, delivered) in self.books.iter_mut().zip(delivered) {
            book.iter_mut().for_each(|book| book.begin(delivered));
        }
    }

    /// Makes a comparison if one is due. Call it every few milliseconds.
    pub fn tend<E>(&mut self, counts: impl FnOnce() -> Result<LaneCounts, E>) -> Result<(), E> {
        if self.books.iter().all(Option::is_none)
            || self.due.is_some_and(|due| Instant::now() < due)
        {
            return Ok(());
        }
        let now = self.read(counts()?);
        match self.before.take() {
            None => self.before = Some(now),
            Some(before) => {
                self.each(&before, &now).for_each(|(book, before, now)| book.compare(before, now))
            }
        }
        self.due = Some(Instant::now() + if self.before.is_some() { PAUSE } else { ROUND });
        Ok(())
    }

    /// Makes the last comparison, once the lanes have nothing more to send. If frames are missing, it takes a second.
    pub fn conclude<E>(
        &mut self,
        mut counts: impl FnMut() -> Result<LaneCounts, E>,
    ) -> Result<(), E> {
        let mut before = self.read(counts()?);
        let mut now = before;
        for wait in LAST_WAITS {
            if self.each(&before, &now).all(|(book, before, now)| book.is_settled_by(before, now)) {
                break;
            }
            // A fresh pair each time, or frames that still arrive would hide as many that were lost.
            thread::sleep(Duration::from_millis(wait));
            before = self.read(counts()?);
            thread::sleep(PAUSE);
            now = self.read(counts()?);
        }
        self.each(&before, &now).for_each(|(book, before, now)| book.conclude(before, now));
        Ok(())
    }

    /// Adds what it has found to the counts of the lane from port `side`, and gives the rest about that port.
    pub fn amend(
        &self,
        side: usize,
        rx: &mut RxCounters,
        tx: &mut TxCounters,
    ) -> Option<PortAudit> {
        self.books[1 - side].iter().for_each(|book| tx.unsent += book.unsent());
        self.books[side].as_ref().map(|book| book.amend(rx))
    }

    fn read(&mut self, counts: LaneCounts) -> [Option<Reading>; 2] {
        [0, 1].map(|side| self.books[side].as_mut()?.read(counts[side].0, counts[1 - side].1))
    }

    fn each<'a>(
        &mut self,
        before: &'a [Option<Reading>; 2],
        now: &'a [Option<Reading>; 2],
    ) -> impl Iterator<Item = (&mut Book, &'a Reading, &'a Reading)> {
        let sides = self.books.iter_mut().zip(before).zip(now);
        sides.filter_map(|((book, before), now)| {
            Some((book.as_mut()?, before.as_ref()?, now.as_ref()?))
        })
    }
}
