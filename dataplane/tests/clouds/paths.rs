use npemu_dataplane::settings::{Hop, Path, QueueLimit};
use npemu_dataplane::units::BitRate;

use super::*;

/// A cloud that takes `per_byte` nanoseconds for each byte, and then `delay`.
fn cloud(name: &str, per_byte: u64, delay: u64) -> Cloud {
    let conditions = conditions(|now| {
        (now.delay, now.queue) = (Nanos(delay), QueueLimit::Unlimited);
        now.rate = 8_000_000_000u64.checked_div(per_byte).map(|rate| BitRate(rate).into());
    });
    Cloud::new(name, conditions.into())
}

fn path(filter: &str, clouds: &[usize]) -> Path {
    Path::new(Some(filter.parse().unwrap()), clouds.to_vec())
}

#[test]
fn paths_that_meet_in_a_cloud_share_its_queue_in_order_of_arrival() {
    let links = [(500, 3 * MS + 1), (800, 170_003), (1000, 2 * MS)];
    let clouds =
        links.iter().zip(["a", "b", "shared"]).map(|(link, name)| cloud(name, link.0, link.1));
    let mut settings = Settings::new(Seed(1), clouds.collect());
    settings.paths = vec![path("port 0", &[0, 2]), path("port 1", &[1, 2]), path("port 2", &[2])];
    let mut emulator = Offline::new(&settings).unwrap();

    // (time, number, length) of each frame, moved on by one cloud at a time.
    let mut frames: Vec<(u64, u64, u64)> = Vec::new();
    for (number, (time, len)) in (1..).zip(ragged(9, 1500, 800_000)) {
        emulator.push(Nanos(time), Direction::AToB, &udp(len, number as u16 % 3));
        frames.push((time, number, len as u64));
    }
    for (at, (per_byte, delay)) in (0..).zip(links) {
        frames.sort_unstable();
        let mut free = 0;
        for (time, _, len) in frames.iter_mut().filter(|frame| at == 2 || frame.1 % 3 == at) {
            free = free.max(*time) + *len * per_byte;
            *time = free + delay;
        }
    }
    assert_eq!(
        delivered(&emulator.finish()),
        frames.iter().map(|frame| (frame.1, frame.0)).collect::<Vec<_>>()
    );
}

#[test]
fn the_first_matching_path_wins_and_the_rest_pass_unchanged() {
    let mut settings = Settings::new(Seed(1), vec![cloud("a", 0, 10), cloud("b", 0, 200)]);
    settings.paths =
        vec![path("port 1", &[]), path("portrange 1-2", &[0]), path("portrange 1-3", &[0, 1])];
    let mut emulator = Offline::new(&settings).unwrap();
    (1..=4).for_each(|port| emulator.push(Nanos(0), Direction::AToB, &udp(60, port)));
    assert_eq!(delivered(&emulator.finish()), [(1, 0), (4, 0), (2, 10), (3, 210)]);
}

#[test]
fn each_direction_has_its_own_link_and_b_crosses_the_clouds_in_reverse() {
    let mut settings = Settings::new(Seed(1), vec![cloud("a", 1000, 10), cloud("b", 0, 200)]);
    settings.clouds[0].b_to_a.conditions.down = true;
    let mut emulator = Offline::new(&settings).unwrap();
    Direction::BOTH
        .into_iter()
        .for_each(|direction| emulator.push(Nanos(0), direction, &udp(100, 1)));
    let fates: Vec<_> = emulator
        .finish()
        .iter()
        .map(|it| (it.direction, it.time.0, it.dropped.is_some()))
        .collect();
    assert_eq!(fates, [(Direction::BToA, 200, true), (Direction::AToB, 100_210, false)]);
}

#[test]
fn a_hops_answer_returns_through_the_clouds_before_it() {
    let mut clouds = vec![cloud("a", 0, 1), cloud("b", 0, 20), cloud("c", 0, 300)];
    for (host, cloud) in (1..).zip(&mut clouds) {
        cloud.a_to_b.conditions.hop.insert(Hop::default()).ipv4 = Some([10, 9, 9, host].into());
    }
    let mut settings = Settings::new(Seed(1), clouds);
    settings.paths = vec![path("tcp", &[2]), path("udp", &[0, 1, 2])];
    let mut emulator = Offline::new(&settings).unwrap();
    for ttl in 1..=3 {
        let mut frame = udp(60, 1);
        frame[22] = ttl;
        emulator.push(Nanos(0), Direction::AToB, &frame);
    }
    let answers = emulator.finish().into_iter().filter(|it| it.direction == Direction::BToA);
    assert_eq!(
        answers.map(|it| (it.bytes[29], it.time.0)).collect::<Vec<_>>(),
        [(1, 0), (2, 2), (3, 42)]
    );
}
