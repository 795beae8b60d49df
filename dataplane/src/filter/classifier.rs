//! Finds the first of many filters that matches, without trying each.
//!
//! A filter that needs certain addresses or ports is filed under them, in one hash table for each field and
//! mask. A packet costs a look-up in each table, and a test of what else the filters found there ask.

use std::collections::BTreeMap;
use std::ops::{BitAnd, Range, RangeInclusive};

use super::Filter;
use super::condition::{Condition, Masked, Side, ipv4_addresses, ipv6_addresses, ports_at};
use crate::frame::FrameView;

/// An index above all others: no filter.
const NONE: u32 = u32::MAX;

/// Picks the first matching filter of a list.
#[derive(Clone, Debug)]
pub(crate) struct Classifier {
    ipv4: Vec<Table<u32>>,
    ipv6: Vec<Table<u128>>,
    ports: Vec<Table<u32>>,
    /// The filters that need no address or port, in order.
    unfiled: Vec<u32>,
    /// For each filter, what is left to test once it has been found.
    remainders: Vec<Condition>,
    /// The first entry that matches everything.
    fallback: u32,
}

impl Classifier {
    /// `None` stands for a filter that matches everything.
    pub(crate) fn new(filters: &[Option<&Filter>]) -> Self {
        let reachable: Vec<&Condition> =
            filters.iter().map_while(|filter| Some(&*(*filter)?.condition)).collect();
        let mut demand = BTreeMap::new();
        reachable.iter().for_each(|condition| count_keys(condition, &mut demand));

        let (mut ipv4, mut ipv6, mut ports) = (Filing::new(), Filing::new(), Filing::new());
        let (mut unfiled, mut remainders) = (Vec::new(), Vec::new());
        for (index, condition) in (0..).zip(&reachable) {
            let Some((keys, remainder)) = split(condition, &demand) else {
                unfiled.push(index);
                remainders.push((*condition).clone());
                continue;
            };
            let entry = Entry { index, certain: remainder.is_none() };
            remainders.push(remainder.unwrap_or(Condition::All(Vec::new())));
            for key in keys {
                match key {
                    Key::Ipv4(side, net) => file(&mut ipv4, side, net, entry),
                    Key::Ipv6(side, net) => file(&mut ipv6, side, net, entry),
                    Key::Port(side, block) => file(&mut ports, side, block, entry),
                }
            }
        }
        Self {
            ipv4: ipv4.into_iter().map(Table::new).collect(),
            ipv6: ipv6.into_iter().map(Table::new).collect(),
            ports: ports.into_iter().map(Table::new).collect(),
            unfiled,
            remainders,
            fallback: if reachable.len() < filters.len() { reachable.len() as u32 } else { NONE },
        }
    }

    /// The index of the first filter that `frame` matches.
    #[inline]
    pub(crate) fn classify<B: AsRef<[u8]>>(&self, frame: &FrameView<B>) -> Option<usize> {
        let mut best = self.fallback;
        if !self.ipv4.is_empty()
            && let Some(pair) = ipv4_addresses(frame)
        {
            best = self.search(&self.ipv4, pair, frame, best);
        }
        if !self.ipv6.is_empty()
            && let Some(pair) = ipv6_addresses(frame)
        {
            best = self.search(&self.ipv6, pair, frame, best);
        }
        if !self.ports.is_empty()
            && let Some(pair) = frame.port_offset().and_then(|at| ports_at(frame, at))
        {
            best = self.search(&self.ports, pair.map(u32::from), frame, best);
        }
        best = self.first_match(&self.unfiled, frame, best);
        (best != NONE).then_some(best as usize)
    }

    #[inline]
    fn search<T: Word, B: AsRef<[u8]>>(
        &self,
        tables: &[Table<T>],
        pair: [T; 2],
        frame: &FrameView<B>,
        mut best: u32,
    ) -> u32 {
        for table in tables {
            let slot = &table.slots[table.position(pair[table.side as usize] & table.mask)];
            best = best.min(slot.certain);
            if !slot.possible.is_empty() {
                let possible =
                    &table.possible[slot.possible.start as usize..slot.possible.end as usize];
                best = self.first_match(possible, frame, best);
            }
        }
        best
    }

    /// The first of `candidates` that comes before `best` and matches, or else `best`.
    #[inline]
    fn first_match<B: AsRef<[u8]>>(
        &self,
        candidates: &[u32],
        frame: &FrameView<B>,
        best: u32,
    ) -> u32 {
        let mut earlier = candidates.iter().copied().take_while(|index| *index < best);
        earlier
            .find(|index| self.remainders[*index as usize].holds(frame) == Some(true))
            .unwrap_or(best)
    }
}

/// What a filter can be filed under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Ipv4(Side, Masked<u32>),
    Ipv6(Side, Masked<u128>),
    Port(Side, Masked<u32>),
}

/// How often each key occurs among all filters.
type Demand = BTreeMap<Key, usize>;

/// Keys of which a packet must have one for a condition to hold.
struct Needs {
    keys: Vec<Key>,
    /// Having one is also enough.
    exact: bool,
}

fn own_keys(condition: &Condition) -> Option<Vec<Key>> {
    match condition {
        Condition::Net4(side, net) => Some(vec![Key::Ipv4(*side, *net)]),
        Condition::Net6(side, net) => Some(vec![Key::Ipv6(*side, *net)]),
        Condition::Ports(side, range) => {
            Some(blocks(range).map(|block| Key::Port(*side, block)).collect())
        }
        _ => None,
    }
}

/// Covers a range with aligned blocks of only three sizes, so that all ranges share three tables.
fn blocks(range: &RangeInclusive<u16>) -> impl Iterator<Item = Masked<u32>> {
    let (mut next, end) = (u32::from(*range.start()), u32::from(*range.end()) + 1);
    std::iter::from_fn(move || {
        let size = [1024, 32, 1].into_iter().find(|size| next % size == 0 && next + size <= end)?;
        next += size;
        Some(Masked { value: next - size, mask: !(size - 1) })
    })
}

fn count_keys(condition: &Condition, demand: &mut Demand) {
    for key in own_keys(condition).unwrap_or_default() {
        *demand.entry(key).or_default() += 1;
    }
    condition.parts().iter().for_each(|part| count_keys(part, demand));
}

fn needs(condition: &Condition, demand: &Demand) -> Option<Needs> {
    match condition {
        Condition::All(parts) => Some(Needs { exact: false, ..rarest(parts, demand)?.1 }),
        Condition::Any(parts) => {
            let mut union = Needs { keys: Vec::new(), exact: true };
            for part in parts {
                let Needs { keys, exact } = needs(part, demand)?;
                union.keys.extend(keys);
                union.exact &= exact;
            }
            // Ports that are cut off fail a filter even if an address after them would match.
            let is_port = |key: &Key| matches!(key, Key::Port(..));
            union.exact &= union.keys.iter().all(is_port) || !union.keys.iter().any(is_port);
            Some(union)
        }
        _ => own_keys(condition).map(|keys| Needs { keys, exact: true }),
    }
}

/// The part whose keys the fewest filters share, which tells this filter from the others best.
fn rarest(parts: &[Condition], demand: &Demand) -> Option<(usize, Needs)> {
    let options =
        parts.iter().enumerate().filter_map(|(at, part)| Some((at, needs(part, demand)?)));
    options.min_by_key(|(_, needs)| needs.keys.iter().map(|key| demand[key]).max())
}

/// The keys to file a filter under, and what they leave to be tested.
fn split(condition: &Condition, demand: &Demand) -> Option<(Vec<Key>, Option<Condition>)> {
    let mut parts = match condition {
        Condition::All(parts) => parts.clone(),
        other => vec![other.clone()],
    };
    let (at, needs) = rarest(&parts, demand)?;
    if needs.exact {
        parts.remove(at);
    }
    Some((needs.keys, if parts.len() > 1 { Some(Condition::All(parts)) } else { parts.pop() }))
}

#[derive(Clone, Copy)]
struct Entry {
    index: u32,
    /// The filter matches whenever it is found.
    certain: bool,
}

/// The entries under each value, for each side and mask.
type Filing<T> = BTreeMap<(Side, T), BTreeMap<T, Vec<Entry>>>;

fn file<T: Word>(filing: &mut Filing<T>, side: Side, key: Masked<T>, entry: Entry) {
    filing.entry((side, key.mask)).or_default().entry(key.value).or_default().push(entry);
}

/// An address or port.
trait Word: Copy + Default + Ord + BitAnd<Output = Self> {
    /// Well mixed in its high bits.
    fn hash(self) -> u64;
}

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

impl Word for u32 {
    #[inline]
    fn hash(self) -> u64 {
        u64::from(self).wrapping_mul(GOLDEN_RATIO)
    }
}

impl Word for u128 {
    #[inline]
    fn hash(self) -> u64 {
        let high = ((self >> 64) as u64).wrapping_mul(GOLDEN_RATIO);
        (high.rotate_left(32) ^ self as u64).wrapping_mul(GOLDEN_RATIO)
    }
}

/// An open-addressed hash table, at most a quarter full.
#[derive(Clone, Debug)]
struct Table<T> {
    side: Side,
    mask: T,
    /// Drops the bits of a hash that are not an index into `slots`.
    shift: u32,
    slots: Vec<Slot<T>>,
    possible: Vec<u32>,
}

#[derive(Clone, Debug)]
struct Slot<T> {
    value: T,
    /// The first filter that matches with no further test.
    certain: u32,
    /// The filters before it that may match, in [`Table::possible`].
    possible: Range<u32>,
}

impl<T: Word> Table<T> {
    fn new(((side, mask), values): ((Side, T), BTreeMap<T, Vec<Entry>>)) -> Self {
        let len = (4 * values.len()).next_power_of_two();
        let slots = vec![Slot { value: T::default(), certain: NONE, possible: 0..0 }; len];
        let mut table = Self { side, mask, shift: 64 - len.ilog2(), slots, possible: Vec::new() };
        for (value, entries) in values {
            let start = table.possible.len() as u32;
            table
                .possible
                .extend(entries.iter().take_while(|entry| !entry.certain).map(|entry| entry.index));
            let certain =
                entries.iter().find(|entry| entry.certain).map_or(NONE, |entry| entry.index);
            let position = table.position(value);
            table.slots[position] =
                Slot { value, certain, possible: start..table.possible.len() as u32 };
        }
        table
    }

    /// Where `value` is, or else a vacant slot.
    #[inline]
    fn position(&self, value: T) -> usize {
        let mut position = (value.hash() >> self.shift) as usize;
        loop {
            let slot = &self.slots[position];
            if slot.value == value || (slot.certain == NONE && slot.possible.is_empty()) {
                return position;
            }
            position = (position + 1) & (self.slots.len() - 1);
        }
    }
}
