//! The sockets, and clients that misbehave.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use npemu_control::{Metrics, Socket};

use crate::bench::Bench;

const STATS: &str = r#"{"version": 1, "command": "stats"}"#;

#[test]
fn a_stale_socket_is_replaced_and_a_live_one_or_a_file_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    drop(UnixListener::bind(&path).unwrap());
    let socket = Socket::bind(Some(&path)).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    let refusal = |path| Socket::bind(Some(path)).err().unwrap().to_string();
    assert!(refusal(&path).contains("another program is listening"));
    drop(socket);
    fs::write(&path, "precious").unwrap();
    assert!(refusal(&path).contains("not a socket"));
    assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
    assert!(refusal(&folder.path().join("x".repeat(108))).contains("107 bytes"));
}

#[test]
fn a_bad_request_is_explained_and_the_connection_goes_on() {
    let bench = Bench::new(&[]);
    let mut raw = bench.raw();
    for (request, explanation) in [
        ("stats", "JSON object"),
        (r#"{"command": "stats"}"#, "\"version\": 1"),
        (r#"{"version": 2, "command": "stats"}"#, "version 1"),
        (r#"{"version": 1, "command": "stat"}"#, "`stats`"),
        (r#"{"version": 1, "command": "set", "setings": []}"#, "`settings`"),
        (r#"{"version": 1, "command": "stats", "json": true}"#, "`json`"),
        (r#"{"version": 1, "command": "add"}"#, "`cloud`"),
    ] {
        let reply = raw.ask(request);
        assert_eq!(
            (&reply["ok"], &reply["error"]["kind"]),
            (&false.into(), &"request".into()),
            "{reply}"
        );
        assert!(reply["error"]["message"].as_str().unwrap().contains(explanation), "{reply}");
    }
    let reply = raw.ask(STATS);
    assert_eq!((&reply["version"], &reply["stats"]["a_to_b"]["from"]), (&1.into(), &"left".into()));
}

#[test]
fn an_endless_request_is_cut_off_at_the_stated_limit() {
    let bench = Bench::new(&[]);
    let mut raw = bench.raw();
    assert!(raw.0.get_mut().write_all(&vec![b' '; 20_000_000]).is_err());
    assert!(raw.reply()["error"]["message"].as_str().unwrap().contains("16000000 bytes"));
    bench.client().stats().unwrap();
}

#[test]
fn silent_and_deaf_clients_harm_neither_traffic_nor_other_clients() {
    let bench = Bench::new(&["delay=1ms"]);
    let mut regular = bench.client();
    regular.stats().unwrap();
    // The replies to these fill the socket's buffer.
    let mut deaf = bench.raw();
    deaf.0.get_mut().write_all(format!("{STATS}\n").repeat(1000).as_bytes()).unwrap();
    let mut silent: Vec<_> = (0..100).map(|_| bench.raw()).collect();
    silent.iter_mut().for_each(|raw| _ = raw.0.get_mut().write_all(b"{\"version\""));
    bench.set(&["delay=2ms"]).unwrap();
    bench.send(0..10);
    bench.expect(0..10);
    assert_eq!(regular.stats().unwrap().a_to_b.received.packets, 10);
    assert!(
        !matches!(silent[0].0.read(&mut [0]), Err(error) if error.kind() == std::io::ErrorKind::WouldBlock)
    );
}

#[test]
fn metrics_are_served_past_clients_that_never_finish() {
    let bench = Bench::new(&["loss.every=2"]);
    bench.send(0..10);
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let _metrics = Metrics::start(socket, bench.controller.clone()).unwrap();
    let _slow: Vec<_> = (0..100).map(|_| TcpStream::connect(address).unwrap()).collect();
    let fetch = |request: &str| {
        let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut page).unwrap();
        page
    };
    let page = fetch("GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n");
    let lost =
        r#"npemu_cloud_dropped_packets_total{cloud="wan",direction="a_to_b",cause="loss"} 5"#;
    assert!(page.starts_with("HTTP/1.1 200") && page.lines().any(|line| line == lost), "{page}");
    assert!(fetch("GET /other HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(fetch(&"x".repeat(8192)).starts_with("HTTP/1.1 400"));
}
