use proptest::prelude::*;

use super::*;

#[test]
fn times_read_exactly_in_any_spelling() {
    for (text, nanos) in [
        ("100ms", 100_000_000),
        (" 1.5 S", 1_500_000_000),
        ("250\u{b5}s", 250_000),
        ("250\u{a0}\u{3bc}s", 250_000),
        ("59.999999999s", 59_999_999_999),
        ("1e-3s", 1_000_000),
        (".5us", 500),
        ("2min", 120_000_000_000),
        ("0", 0),
    ] {
        assert_eq!(text.parse(), Ok(Nanos(nanos)), "{text}");
    }
}

#[test]
fn rates_tell_bits_from_bytes() {
    for text in ["100mbit", "100 Mbit/s", "100Mb/s", "12.5MB/s", "100MBIT", "0.1gbit"] {
        assert_eq!(text.parse(), Ok(BitRate(100_000_000)), "{text}");
    }
    assert_eq!("1kibit".parse(), Ok(BitRate(1024)));
}

#[test]
fn ambiguous_rates_are_refused_with_both_spellings() {
    for text in ["100mbps", "100Mbps", "100 MBps", "100mb/s", "100MB/S"] {
        let fix = text.parse::<BitRate>().unwrap_err().fix;
        assert_eq!(fix, "write 100Mbit/s for bits or 100MB/s for bytes", "{text}");
    }
}

#[test]
fn bad_quantities_name_their_fault() {
    for (text, fault) in [
        ("100", "no unit"),
        ("-1ms", "negative"),
        ("1,5ms", "comma"),
        ("0.5ns", "finer"),
        ("1e30s", "too large"),
        ("5 parsecs", "not a unit"),
        ("soon", "number"),
        ("1.2.3s", "number"),
    ] {
        let error = text.parse::<Nanos>().unwrap_err();
        assert!(error.problem.contains(fault), "{text}: {error}");
    }
    assert_eq!("0.01".parse::<Probability>().unwrap_err().fix, "write 0.01% or 1%");
    assert!("101%".parse::<Probability>().is_err());
}

#[test]
fn a_queue_is_sized_in_packets_bytes_or_time() {
    assert_eq!("200p".parse(), Ok(QueueSize::Packets(200)));
    assert_eq!("1MB".parse(), Ok(QueueSize::Bytes(ByteSize(1_000_000))));
    assert_eq!("64 KiB".parse(), Ok(QueueSize::Bytes(ByteSize(65_536))));
    assert_eq!("20ms".parse(), Ok(QueueSize::Time(Nanos(20_000_000))));
    assert!("200".parse::<QueueSize>().is_err());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_printed_reads_back(bits: u64, shift in 0..64, fraction in 0.0..=1.0) {
        let value = bits >> shift;
        prop_assert_eq!(Nanos(value).to_string().parse(), Ok(Nanos(value)));
        prop_assert_eq!(BitRate(value).to_string().parse(), Ok(BitRate(value)));
        prop_assert_eq!(ByteSize(value).to_string().parse(), Ok(ByteSize(value)));
        let chance = Probability::new(fraction).unwrap();
        prop_assert_eq!(chance.to_string().parse(), Ok(chance));
    }

    #[test]
    fn any_text_gives_a_value_or_a_fix(text in "[-+0-9eE._, ]{0,45}(\\PC{0,4}|.?[bB](ps|/s|/S))") {
        let errors = [
            text.parse::<Nanos>().err(),
            text.parse::<BitRate>().err(),
            text.parse::<QueueSize>().err(),
            text.parse::<Probability>().err(),
        ];
        prop_assert!(errors.into_iter().flatten().all(|error| !error.fix.is_empty()));
    }
}
