//! Damaged requests, from a fixed seed.

use npemu_dataplane::{Rng, Seed};

use crate::bench::{Bench, frame};

const REQUESTS: &[&str] = &[
    r#"{"version":1,"command":"stats"}"#,
    r#"{"version":1,"command":"set","cloud":"wan","settings":["delay=2ms","loss.burst=3","loss=1%"]}"#,
    r#"{"version":1,"command":"set","settings":["wan.netem=delay 5ms 1ms rate 9mbit","seed=4"]}"#,
    r#"{"version":1,"command":"set","settings":["path=[{match=\"udp port 53\",clouds=[\"wan\"]}]"]}"#,
    r#"{"version":1,"command":"set","cloud":"wan","settings":["rate.trace=t"],"directory":"/d","files":{"/d/t":"1\n5\n"}}"#,
    r#"{"version":1,"command":"add","cloud":"x","settings":["rate=1mbit","queue=20p","feedback=rcp"]}"#,
    r#"{"version":1,"command":"remove","cloud":"x"}"#,
    r#"{"version":1,"command":"apply","path":"/a.toml","config":"[[cloud]]\nname=\"wan\"\njitter=\"1ms\"\n"}"#,
];

const SPLINTERS: &[&str] = &[
    "0",
    "-1",
    "1e999",
    "18446744073709551615",
    "null",
    "[]",
    "{}",
    "\"",
    "\\u0000",
    "\\ud800",
    "\\u001b",
    "é",
    "=",
    ".",
    "..",
    "*",
    ",",
    "off",
    "[[[[",
    "\\n",
    "/",
    "%",
];

fn pick<'a>(rng: &mut Rng, from: &[&'a str]) -> &'a [u8] {
    from[rng.below(from.len() as u64) as usize].as_bytes()
}

fn damaged(rng: &mut Rng) -> Vec<u8> {
    let mut line = pick(rng, REQUESTS).to_vec();
    for _ in 0..rng.below(3) {
        // Later places are likelier, so that most requests get past their version and command.
        let at = rng.below(line.len() as u64).max(rng.below(line.len() as u64)) as usize;
        let end = (at + rng.below(4) as usize).min(line.len());
        let new = match rng.below(4) {
            0 => vec![rng.bits() as u8],
            1 => line[at..].iter().copied().take(rng.below(20) as usize).collect(),
            _ => pick(rng, SPLINTERS).to_vec(),
        };
        line.splice(at..end, new);
    }
    line.retain(|&byte| byte != b'\n');
    line
}

#[test]
fn every_request_gets_one_reply_and_a_refused_one_changes_nothing() {
    let bench = Bench::new(&["delay=1ms"]);
    let (mut rng, mut raw) = (Seed(3).rng(), bench.raw());
    let mut kinds = std::collections::BTreeSet::new();
    for number in 0..2000 {
        bench.input.send(frame(number)).unwrap();
        let (line, before) = (damaged(&mut rng), bench.controller.show());
        let reply = raw.ask(&line);
        let unchanged = bench.controller.show() == before;
        assert!(reply["ok"] == true || unchanged, "{}: {reply}", line.escape_ascii());
        kinds.insert(reply["error"]["kind"].as_str().unwrap_or("ok").to_owned());
    }
    assert_eq!(Vec::from_iter(kinds), ["ok", "request", "usage"]);
    bench.until(|stats| stats.a_to_b.received.packets == 2000);
}
