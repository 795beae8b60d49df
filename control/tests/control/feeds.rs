//! The packet log and captures.

use std::io::Cursor;
use std::num::{NonZeroU32, NonZeroU64};

use npemu_control::{Capture, Progress};
use npemu_microengine::FateLog;
use npemu_nic_io::capture::{Item, Reader};

use crate::bench::{Bench, FRAME_BYTES, PATIENCE, frame, number};

#[test]
fn the_log_tells_which_packets_were_dropped_where_and_why() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log.csv");
    let mut bench =
        Bench::logging(&["loss.packets=[2]"], Some(FateLog::create(&path, &[]).unwrap()));
    bench.send(0..3);
    bench.expect([0, 2]);
    bench.client().add("narrow", &["rate=1bit/s", "queue=1p"]).unwrap();
    bench.send(3..6);
    bench.controller.end().unwrap();
    bench.log.take().unwrap().finish().unwrap();
    let log = std::fs::read_to_string(path).unwrap();
    let mut fates: Vec<_> =
        log.lines().skip(1).map(|line| line.splitn(7, ',').last().unwrap()).collect();
    fates.sort_unstable();
    let shutdown = fates.extract_if(.., |fate| fate.ends_with(",shutdown,")).count();
    assert_eq!((fates, shutdown), (vec![",sent,", ",sent,", "narrow,queue_full,", "wan,loss,"], 2));
}

/// A record's interface, stored bytes, length on the wire and comment.
type Seen = (u32, Vec<u8>, u32, Option<String>);

fn read_all(mut capture: Capture) -> (Progress, Vec<Seen>) {
    let (mut file, mut records) = (Vec::new(), Vec::new());
    let progress = loop {
        let (progress, bytes) = capture.read(PATIENCE).unwrap().unwrap();
        file.extend(bytes);
        if progress.end {
            break progress;
        }
    };
    let mut reader = Reader::new("capture", Cursor::new(file)).unwrap();
    while let Some(item) = reader.read().unwrap() {
        if let Item::Packet(record) = item {
            records.push((
                record.interface,
                record.bytes.to_vec(),
                record.wire_len,
                record.comment.map(Into::into),
            ));
        }
    }
    assert_eq!(progress.packets, records.len() as u64);
    (progress, records)
}

#[test]
fn a_capture_has_what_enters_and_leaves_and_why_the_rest_did_not() {
    let bench = Bench::new(&["loss.every=2", "delay=1ms"]);
    let capture = bench.client().capture(None, None).unwrap();
    bench.send(0..4);
    bench.expect([0, 2]);
    capture.stop();
    let (progress, records) = read_all(capture);
    let on = |interface| {
        let there = records.iter().filter(|record| record.0 == interface);
        there.map(|(_, bytes, _, comment)| (number(bytes), comment.as_deref())).collect::<Vec<_>>()
    };
    let why = Some("dropped a_to_b in wan: loss");
    assert_eq!(on(0), [(0, None), (1, None), (2, None), (3, None)]);
    assert_eq!(
        (on(1), on(2), progress.missed),
        (vec![(0, None), (2, None)], vec![(1, why), (3, why)], 0)
    );
}

#[test]
fn a_capture_ends_at_its_count_or_with_the_run() {
    let bench = Bench::new(&[]);
    let counted = bench.client().capture(NonZeroU32::new(64), NonZeroU64::new(3)).unwrap();
    let endless = bench.client().capture(None, None).unwrap();
    bench.send(0..10);
    let lengths: Vec<_> =
        read_all(counted).1.iter().map(|record| (record.1.len(), record.2)).collect();
    assert_eq!(lengths, [(64, FRAME_BYTES as u32); 3]);
    bench.controller.end().unwrap();
    assert_eq!(read_all(endless).0.packets, 20);
}

#[test]
fn a_capture_that_nobody_reads_stalls_nothing_and_counts_what_it_misses() {
    let bench = Bench::new(&[]);
    let capture = bench.client().capture(None, None).unwrap();
    for number in 0..2000 {
        bench.input.send([vec![0; 8000], frame(number)].concat()).unwrap();
    }
    bench.expect(0..2000);
    capture.stop();
    let (progress, records) = read_all(capture);
    assert!(progress.missed > 0 && progress.missed + progress.packets == 4000, "{progress:?}");
    assert!(records.iter().all(|(_, bytes, ..)| bytes.len() == 9000 && bytes[8012] == 0x88));
    assert_eq!(bench.client().stats().unwrap().missed_records.capture, progress.missed);
}
