use std::sync::Arc;

use npemu_dataplane::DropCause;
use npemu_dataplane::settings::{Counts, QueueLimit, Rate, Shaper, Trace};
use npemu_dataplane::units::{BitRate, ByteSize, QueueSize};

use super::*;

fn shaped(rate: impl Into<Rate>, queue: QueueLimit) -> Settings {
    wan(|now| (now.rate, now.queue) = (Some(rate.into()), queue))
}

fn bucket(rate: u64, burst: u64, peak: Option<u64>) -> Shaper {
    Shaper::TokenBucket { rate: BitRate(rate), burst: ByteSize(burst), peak: peak.map(BitRate) }
}

/// A serial link in exact arithmetic: times are multiplied by the rate. `admits` sees the waiting lengths.
fn serial_link(
    frames: &[(u64, usize)],
    rate: u64,
    admits: impl Fn(&[usize], usize) -> bool,
) -> Vec<(u64, u64)> {
    let (mut free, mut starts, mut left) = (0u128, Vec::new(), Vec::new());
    for (number, &(time, len)) in (1..).zip(frames) {
        let now = u128::from(time) * u128::from(rate);
        starts.retain(|&(start, _)| start > now);
        let waiting: Vec<usize> = starts.iter().map(|it| it.1).collect();
        if free <= now || admits(&waiting, len) {
            starts.push((free.max(now), len));
            free = free.max(now) + len as u128 * 8_000_000_000;
            left.push((number, free.div_ceil(rate.into()) as u64));
        }
    }
    left
}

#[test]
fn a_leaky_bucket_is_an_exact_serial_link_under_every_kind_of_limit() {
    for (seed, rate) in [(1, 9_999_991), (2, 7_000_003), (3, 13_371_337)] {
        let frames = ragged(seed, 2000, 600_000);
        let bytes = |most: u64| {
            move |queue: &[usize], len| (queue.iter().sum::<usize>() + len) as u64 <= most
        };
        let left = |size| delivered(&run(&shaped(BitRate(rate), size), frames.clone()));
        let size = QueueLimit::Size;
        assert_eq!(
            left(size(QueueSize::Packets(5))),
            serial_link(&frames, rate, |queue, _| queue.len() < 5)
        );
        assert_eq!(left(size(QueueSize::Packets(0))), serial_link(&frames, rate, |_, _| false));
        assert_eq!(
            left(size(QueueSize::Bytes(ByteSize(4000)))),
            serial_link(&frames, rate, bytes(4000))
        );
        assert_eq!(
            left(size(QueueSize::Time(Nanos(8 * MS)))),
            serial_link(&frames, rate, bytes(rate / 1000))
        );
        assert_eq!(left(QueueLimit::Automatic), serial_link(&frames, rate, bytes(rate / 80)));
    }
}

#[test]
fn rates_do_not_drift_even_when_a_packet_takes_under_a_nanosecond() {
    for rate in [7, 999_999_937, 999_999_999_989] {
        let exact = |packets: u128| (packets * 60 * 8_000_000_000).div_ceil(rate.into()) as u64;
        let last = |shaper| {
            *times(&run(&shaped(shaper, QueueLimit::Unlimited), paced(20_000, 0))).last().unwrap()
        };
        assert_eq!(last(Shaper::LeakyBucket(BitRate(rate))), exact(20_000));
        assert_eq!(last(bucket(rate, 600, None)), exact(19_990));
    }
}

#[test]
fn a_bucket_of_one_frame_still_carries_the_whole_rate() {
    let left = times(&run(
        &shaped(bucket(999_999_937, 1514, None), QueueLimit::Unlimited),
        [(0, 1514); 5001],
    ));
    assert_eq!(left[5000], (5000 * 1514 * 8_000_000_000u64).div_ceil(999_999_937));
}

#[test]
fn a_token_bucket_lets_each_packet_go_as_soon_as_its_envelope_allows() {
    // At 8 Mbit/s a byte takes 1000 ns. Packets j to i fit the envelope if their bytes are within burst + rate * time.
    let (frames, mut expected) = (ragged(4, 600, 800_000), Vec::<u64>::new());
    for (i, &(arrival, len)) in frames.iter().enumerate() {
        let (mut bytes, mut time) = (len as u64, arrival);
        for j in (0..i).rev() {
            bytes += frames[j].1 as u64;
            time = time.max(expected[j] + bytes.saturating_sub(5000) * 1000);
        }
        expected.push(time);
    }
    assert_eq!(
        times(&run(&shaped(bucket(8_000_000, 5000, None), QueueLimit::Unlimited), frames)),
        expected
    );
}

#[test]
fn a_peak_rate_spaces_a_burst() {
    let left = run(
        &shaped(bucket(8_000_000, 3000, Some(80_000_000)), QueueLimit::Automatic),
        [(0, 1000); 5],
    );
    assert_eq!(times(&left), [0, 100_000, 200_000, MS, 2 * MS]);
}

#[test]
fn a_packet_larger_than_the_bucket_goes_when_it_is_full_and_is_paid_off_after() {
    let left = run(
        &shaped(bucket(8_000_000, 2000, None), QueueLimit::Unlimited),
        [(0, 1000), (0, 9000), (0, 1000)],
    );
    assert_eq!(times(&left), [0, MS, 9 * MS]);
}

#[test]
fn a_packet_that_waits_for_tokens_is_in_the_queue() {
    let left = run(
        &shaped(bucket(8_000_000, 2000, None), QueueLimit::Size(QueueSize::Packets(2))),
        [(0, 1000); 6],
    );
    assert_eq!((order(&left), dropped(&left)), (vec![1, 2, 3, 4], vec![5, 6]));
}

#[test]
fn the_default_queue_holds_ten_full_frames_at_a_low_rate() {
    let left = run(&shaped(BitRate(1000), QueueLimit::Automatic), [(0, 1514); 12]);
    assert_eq!((dropped(&left), left[0].dropped), (vec![12], Some(DropCause::QueueFull)));
}

#[test]
fn a_packet_costs_what_the_accounting_says() {
    let cost = |len, edit: &dyn Fn(&mut Rate)| {
        let mut rate = Rate::from(BitRate(8_000_000_000));
        edit(&mut rate);
        let mut padded = udp(len, 1);
        padded.resize(len.max(50), 0);
        let mut emulator = Offline::new(&shaped(rate, QueueLimit::Automatic)).unwrap();
        emulator.push(Nanos(0), Direction::AToB, &padded);
        times(&emulator.finish())[0]
    };
    assert_eq!([42, 1514].map(|len| cost(len, &|_| {})), [50, 1514]);
    assert_eq!([42, 1514].map(|len| cost(len, &|rate| rate.counts = Counts::Ip)), [28, 1500]);
    assert_eq!([42, 1514].map(|len| cost(len, &|rate| rate.counts = Counts::Wire)), [84, 1538]);
    assert_eq!(
        cost(100, &|rate| (rate.overhead, rate.cell, rate.cell_overhead) = (-3, Some(n(48)), 5)),
        159
    );
}

#[test]
fn a_trace_delivers_as_if_byte_by_byte() {
    let millis = [0, 1, 1, 4, 9, 9, 9, 10, 10];
    let trace = Trace::new(millis.iter().map(|&at| Nanos(at * MS)).collect()).unwrap();
    let settings = shaped(Shaper::Trace(Arc::new(trace)), QueueLimit::Unlimited);
    for (seed, gap) in [(5, 600_000), (6, 9 * MS)] {
        // Whole milliseconds make arrivals meet chances, and the trace starts with the first packet.
        let frames: Vec<_> =
            ragged(seed, 200, gap).iter().map(|&(time, len)| (time / MS * MS + 77, len)).collect();
        let chances = (0..).flat_map(|round| millis.map(|at| (round * 10 + at) * MS + frames[0].0));
        let mut bytes = chances.flat_map(|time| std::iter::repeat_n(time, 1504));
        let mut last_byte = |&(arrival, len): &(u64, usize)| {
            bytes.by_ref().filter(|&time| time >= arrival).nth(len - 11)
        };
        let expected: Vec<u64> = frames.iter().filter_map(&mut last_byte).collect();
        assert_eq!(times(&run(&settings, frames)), expected);
    }
}
