//! Whether the output on a page is what a run printed: the same words, with any numbers.

/// Units that a program picks by the size of the number.
const UNITS: [&str; 14] = [
    "ns", "us", "ms", "s", "B", "kB", "MB", "GB", "Bytes", "KBytes", "MBytes", "bit/s", "kbit/s",
    "Mbit/s",
];

/// A line of `...` in `shown` stands for any lines.
pub(super) fn agree(shown: &str, printed: &str) -> bool {
    let [shown, printed] = [shown, printed].map(|text| {
        let mut lines: Vec<_> = text.lines().map(shape).filter(|line| !line.is_empty()).collect();
        lines.dedup();
        lines
    });
    matches(&shown, &printed)
}

fn matches(shown: &[String], printed: &[String]) -> bool {
    let is_bad = |line: &str| line == "fidelity bad";
    match (shown, printed) {
        ([], []) => true,
        ([gap, rest @ ..], _) if gap == "..." => {
            (0..=printed.len()).any(|skipped| matches(rest, &printed[skipped..]))
        }
        // A loaded machine may turn any verdict bad, and a bad one is told unasked.
        ([want, rest @ ..], [got, more @ ..])
            if want == got || want == "fidelity" && is_bad(got) =>
        {
            matches(rest, more)
        }
        (_, [got, more @ ..]) if is_bad(got) => matches(shown, more),
        _ => false,
    }
}

fn shape(line: &str) -> String {
    // The reason for a verdict is the machine's.
    match line.split_once(": ") {
        Some(("fidelity good" | "fidelity fair", _)) => return "fidelity".into(),
        Some(("fidelity bad", _)) => return "fidelity bad".into(),
        _ => {}
    }
    // So is the path of the control socket.
    let (mut shape, mut rest) = (String::new(), line.split_once(" /").map_or(line, |(it, _)| it));
    while let Some(start) = rest.find(|letter: char| letter.is_ascii_digit()) {
        shape += &format!("{} # ", &rest[..start]);
        rest = rest[start..].trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
        let after = |unit| rest.trim_start().strip_prefix(unit);
        let ends_word = |after: &&str| !after.starts_with(char::is_alphabetic);
        rest = UNITS.into_iter().filter_map(after).find(ends_word).unwrap_or(rest);
    }
    (shape + rest).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn numbers_are_free_and_words_are_not() {
    let shown = "delay 20ms, sent 3\n...\nfidelity good: on time\n";
    assert!(agree(shown, "delay  1.5s, sent 40\nmore\nfidelity bad: late\n"));
    assert!(!agree(shown, "delay 20ms, lost 3\nfidelity good: on time\n"));
    assert!(!agree(shown, "delay 20ms, sent 3\n"));
    assert!(!agree(shown, "warning: why\ndelay 20ms, sent 3\nfidelity good: on time\n"));
    assert!(!agree("fidelity bad: late\n", "fidelity fair: late\n"));
}
