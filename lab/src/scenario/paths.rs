//! The addresses of a flow, and the `[[path]]` that they make it take.

use std::net::{Ipv4Addr, SocketAddrV4};

use npemu_config::{Error, Result, Table};
use npemu_dataplane::settings::{Cloud, Path};
use npemu_dataplane::wire::{ethernet, ipv4, tcp, udp};
use npemu_dataplane::{Direction, FrameView, Framing, protocol};

use super::flows::Group;
use super::traffic::CROSS;

/// The sender and the receiver of a flow of group number `group`. `serial` counts the flows of all groups.
pub(crate) fn ends(group: usize, serial: u64, direction: Direction) -> [SocketAddrV4; 2] {
    let (subnet, number) = ((serial / 250 % 250) as u8, 1 + (serial % 250) as u8);
    let host = |side: Direction| Ipv4Addr::new(10, 1 + side.index() as u8, subnet, number);
    [
        SocketAddrV4::new(host(direction), 49152 + (serial % 16381) as u16),
        SocketAddrV4::new(host(direction.reverse()), 5001 + group as u16),
    ]
}

/// Side A is 02:00:00:00:00:01, and side B 02:00:00:00:00:02.
pub(crate) fn ethernet_header(direction: Direction) -> [u8; ethernet::HEADER_LEN] {
    let [to, from] = [direction.reverse(), direction].map(|side| 1 + side.index() as u8);
    let [high, low] = ethernet::TYPE_IPV4.to_be_bytes();
    [2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from, high, low]
}

/// The clouds, from A to B, that `paths` send the packets of the group in `table` through.
///
/// A group keeps to one list of clouds, so samples of its packets must agree on one.
pub(super) fn taken(
    table: &Table,
    group: usize,
    direction: Direction,
    paths: &[Path],
    clouds: &[Cloud],
) -> Result<Vec<usize>> {
    let refuse = |problem: String| {
        let example = paths.iter().find(|path| !path.clouds.is_empty());
        let example = example
            .map_or_else(|| set_clouds(&[0], clouds), |path| set_clouds(&path.clouds, clouds));
        Error::new(problem, format!("name the clouds that they cross both ways, like {example}"))
    };
    if table.node("command").is_some() {
        return Err(refuse("a [[path]] cannot pick the packets of programs".to_owned()));
    }
    let is_cross = |name: String| CROSS.iter().any(|cross| cross.eq_ignore_ascii_case(&name));
    let is_udp = table.get("protocol")?.is_some_and(is_cross);
    let (kind, ways) = if is_udp { ("UDP", 1) } else { ("TCP", 2) };
    let mut routes = Vec::new();
    for serial in 0..2 {
        let [from, to] = ends(group, serial, direction);
        for &(ends, way) in &[([from, to], direction), ([to, from], direction.reverse())][..ways] {
            for (len, flags) in [(40, tcp::SYN), (40, tcp::ACK), (1500, tcp::ACK)] {
                let frame = sample(ends, way, is_udp, len, flags);
                let holds = |path: &&Path| path.filter.as_ref().is_none_or(|it| it.matches(&frame));
                routes.push(paths.iter().find(holds).map_or(&[][..], |path| &path.clouds));
            }
        }
    }
    routes.dedup();
    let [from, to] = ends(group, 0, direction);
    let flows = format!("the flows, of which the first is {kind} from {from} to {to},");
    match routes[..] {
        [[]] => Err(refuse(format!("{flows} take no [[path]] that has a cloud"))),
        [route] => Ok(route.to_vec()),
        _ => Err(refuse(format!(
            "{flows} would have their packets or ACKs split between paths, which a scenario cannot do"
        ))),
    }
}

/// The headers of a frame whose IP packet has `len` bytes.
fn sample(
    [from, to]: [SocketAddrV4; 2],
    way: Direction,
    is_udp: bool,
    len: u16,
    flags: u8,
) -> FrameView<Vec<u8>> {
    const TRANSPORT: usize = ipv4::HEADER_LEN;
    let mut ip = [0; TRANSPORT + tcp::HEADER_LEN];
    let mut put = |at: usize, field: &[u8]| ip[at..][..field.len()].copy_from_slice(field);
    put(0, &[ipv4::NO_OPTIONS]);
    put(ipv4::TOTAL_LEN, &len.to_be_bytes());
    put(ipv4::FLAGS, &ipv4::DONT_FRAGMENT.to_be_bytes());
    put(ipv4::TTL, &[64, if is_udp { protocol::UDP } else { protocol::TCP }]);
    put(ipv4::SOURCE, [from.ip(), to.ip()].map(Ipv4Addr::octets).as_flattened());
    put(TRANSPORT, [from.port(), to.port()].map(u16::to_be_bytes).as_flattened());
    if is_udp {
        put(TRANSPORT + udp::LEN, &(len - TRANSPORT as u16).to_be_bytes());
    } else {
        put(TRANSPORT + tcp::DATA_OFFSET, &[(tcp::HEADER_LEN as u8 / 4) << 4, flags]);
    }
    let wire_len = ethernet::HEADER_LEN as u32 + u32::from(len);
    FrameView::new([&ethernet_header(way)[..], &ip].concat(), wire_len, Framing::Ethernet)
}

/// A warning for each path whose clouds are not those of any group.
pub(super) fn untaken(paths: &[Path], clouds: &[Cloud], groups: &[Group]) -> Vec<String> {
    let takes = |group: &Group, path: &Path| match group.direction {
        Direction::AToB => group.path == path.clouds,
        Direction::BToA => group.path.iter().rev().eq(&path.clouds),
    };
    let is_idle =
        |path: &&Path| !path.clouds.is_empty() && !groups.iter().any(|group| takes(group, path));
    let warning = |path: &Path| {
        let which = path
            .filter
            .as_ref()
            .map_or("the rest".to_owned(), |it| format!("{:?}", it.to_string()));
        let fix = set_clouds(&path.clouds, clouds);
        format!("no flow takes the path for {which}; to send them over it, use {fix}")
    };
    paths.iter().filter(is_idle).map(warning).collect()
}

fn set_clouds(route: &[usize], clouds: &[Cloud]) -> String {
    let names: Vec<&str> = route.iter().map(|&at| clouds[at].name.as_str()).collect();
    format!("--set 'clouds=[{}]'", names.join(","))
}
