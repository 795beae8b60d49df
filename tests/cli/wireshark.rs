//! tshark, with the dissector in `contrib`, reads what real senders, hooks and receivers put in packets.

use std::io::ErrorKind;
use std::process::Command;

use npemu_dataplane::settings::{Cloud, Conditions, LinkSettings, Settings};
use npemu_dataplane::units::{BitRate, Nanos};
use npemu_dataplane::{Direction, Framing, Offline, Params, Schemes, Seed};
use npemu_endhost::{Connection, MAX_HEADER, Protocol, Receiver, Sender};
use npemu_nic_io::capture::{Format, Interface, LinkType, Record, Writer};

const ENDS: [[&str; 2]; 2] =
    [["10.0.0.1:4000", "10.0.1.1:5001"], ["[2001:db8::1]:4000", "[2001:db8:1::1]:5001"]];

/// The packets of a short transfer, as they leave a hop of 10 Mbit/s with the protocol's hook.
fn transfer(protocol: Protocol, [source, destination]: [&str; 2]) -> Vec<Vec<u8>> {
    let mut conditions = Conditions::default();
    conditions.rate = Some(BitRate::from_mbit(10).into());
    conditions.delay = Nanos::from_millis(20);
    conditions.hop = Some(Default::default());
    let mut link = LinkSettings::from(conditions);
    let configure = |scheme| Schemes::default().configure(scheme, Params::default()).unwrap();
    link.feedback.extend(protocol.hook().map(configure));
    let mut cloud = Offline::new(&Settings::new(Seed(1), vec![Cloud::new("wan", link)])).unwrap();

    let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
    let connection =
        Connection::new(source, destination, 1000).with_bytes(Some(80_000)).with_seed(1);
    let settings = npemu_endhost::Settings::new(protocol, Params::default()).unwrap();
    let (mut sender, mut receiver) =
        (Sender::new(&settings, connection).unwrap(), Receiver::new(2));
    let (mut now, mut header, mut seen) = (Nanos::ZERO, [0; MAX_HEADER], Vec::new());
    let push = |cloud: &mut Offline, now, direction, header: &[u8], len| {
        let mut packet = header.to_vec();
        packet.resize(len, 0);
        cloud.push_partial(now, direction, &packet, len as u32, Framing::RawIp);
    };
    while !sender.is_done() {
        assert!(now < Nanos::from_secs(20), "{} does not finish", protocol.name());
        cloud.advance(now);
        for outcome in cloud.take() {
            let packet = outcome.bytes;
            if outcome.direction == Direction::BToA {
                sender.handle_packet(now, &packet, packet.len());
            } else {
                receiver.handle_packet(now, &packet, packet.len());
                if let Some(ack) = receiver.poll_transmit(now, &mut header) {
                    push(&mut cloud, now, Direction::BToA, &header[..ack.stored_len], ack.wire_len);
                }
            }
            seen.push(packet);
        }
        while let Some(data) = sender.poll_transmit(now, &mut header) {
            push(&mut cloud, now, Direction::AToB, &header[..data.stored_len], data.wire_len);
        }
        now += Nanos::from_millis(1);
    }
    seen
}

#[test]
fn tshark_decodes_every_scheme_and_finds_no_bad_checksum() {
    let capture = tempfile::NamedTempFile::new().unwrap();
    let mut writer = Writer::new(capture.as_file(), Format::Pcapng).unwrap();
    writer.add_interface(Interface::new(LinkType::RAW_IP)).unwrap();
    let mut owners = Vec::new();
    for (protocol, ends) in Protocol::ALL.iter().flat_map(|&one| ENDS.map(|ends| (one, ends))) {
        for packet in transfer(protocol, ends) {
            writer.write(&Record::new(owners.len() as u64, &packet)).unwrap();
            owners.push((protocol.name(), ends));
        }
    }
    writer.finish().unwrap();

    // Some packet of the protocol has this value in the field; `ip` stands for both versions.
    let expected = [
        // 85 % of the link holds 5.12 Mbit/s, which is code 7.
        ("quick-start", "ip.opt.qs_rate", "7"),
        ("quick-start", "ip.opt.qs_func", "8"),
        ("quick-start", "tcp.options.qs.rate", "7"),
        ("elss", "npemu.oq.capacity", "10000"),
        ("elss", "npemu.oq.queue_limit", "82"),
        ("rcp", "npemu.rcp.rate", "62500"),
        ("piqi-rcp", "npemu.echo", "62500"),
        ("xcp", "npemu.xcp.delta", "0"),
        ("mcp", "npemu.mcp.this_path", "1"),
        ("mlcp", "npemu.mlcp.level", "1"),
        ("bmcc", "npemu.echo_request", "3"),
    ];
    let checks = ["ip.checksum.status", "tcp.checksum.status", "_ws.malformed", "_ws.lua.error"];
    let ipv6 = |field: &str| field.replace("ip.opt", "ipv6.opt");
    let fields = expected.iter().flat_map(|(_, field, _)| [field.to_string(), ipv6(field)]);
    let mut fields: Vec<String> = checks.map(String::from).into_iter().chain(fields).collect();
    fields.dedup();

    let script = concat!("lua_script:", env!("CARGO_MANIFEST_DIR"), "/contrib/wireshark/npemu.lua");
    let run = Command::new("tshark")
        .args(["-n", "-X", script, "-T", "fields"])
        .args(["-o", "ip.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE"])
        .args(["-o", "tcp.analyze_sequence_numbers:FALSE", "-o", "tcp.desegment_tcp_streams:FALSE"])
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .arg("-r")
        .arg(capture.path())
        .output();
    let output = match run {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return crate::skip("tshark is not installed");
        }
        run => run.unwrap(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split('\t').collect()).collect();
    assert_eq!(rows.len(), owners.len());
    for (row, (protocol, ends)) in rows.iter().zip(&owners) {
        let good_ip = if *ends == ENDS[0] { "1" } else { "" };
        assert_eq!(row[..checks.len()], [good_ip, "1", "", ""], "{protocol} from {}", ends[0]);
    }
    for (protocol, field, value) in expected {
        for (ends, field) in ENDS.into_iter().zip([field.to_owned(), ipv6(field)]) {
            let column = fields.iter().position(|known| *known == field).unwrap();
            let own = rows.iter().zip(&owners).filter(|(_, owner)| **owner == (protocol, ends));
            // Newer versions print a flag as a word.
            let values: Vec<_> = own.map(|(row, _)| row[column].replace("True", "1")).collect();
            assert!(values.contains(&value.to_owned()), "{protocol}: {field} is {values:?}");
        }
    }
}
