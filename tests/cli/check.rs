//! `npemu check`, and the flags that every command with clouds shares.

use std::path::Path;
use std::process::Command;

/// The exit status, standard output and standard error of `npemu check` in `directory`.
fn check(directory: &Path, arguments: &[&str]) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_npemu"));
    let output = command.current_dir(directory).arg("check").args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn flags_print_as_a_file_that_means_the_same_from_another_directory() {
    let (here, there) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    std::fs::write(here.path().join("link"), "1\n").unwrap();
    let flags =
        ["--netem", "delay 50ms loss 1%", "--queue", "9p", "--set", "b_to_a.rate.trace=link"];
    let (status, toml, summary) = check(here.path(), &flags);
    assert_eq!(status, 0, "{summary}");
    assert!(summary.contains("mean 12.03Mbit/s") && summary.contains("warning: unlike netem"));
    assert!(!toml.contains("seed"));

    std::fs::write(there.path().join("wan.toml"), toml).unwrap();
    let (status, again, warnings) = check(there.path(), &["wan.toml"]);
    assert_eq!((status, warnings.as_str()), (0, ""));
    assert!(again.contains("delay      50ms") && summary.starts_with(&again), "{again}");
}

#[test]
fn flags_change_a_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), "seed = 1\n[[cloud]]\nloss = '1%'").unwrap();
    let (_, toml, _) =
        check(folder.path(), &["-c", "a.toml", "--delay", "5ms", "--seed", "2", "--toml"]);
    let wanted =
        "version = 1\nseed = 2\n\n[[cloud]]\nname = \"wan\"\nloss = \"1%\"\ndelay = \"5ms\"\n";
    assert_eq!(toml, wanted);
}

#[test]
fn bad_input_exits_with_status_two_and_names_the_place() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), "[[cloud]]\ndealy = '1ms'").unwrap();
    std::fs::write(folder.path().join("sim.toml"), "duration = '1s'\n[[flow]]\nrtt = '1ms'")
        .unwrap();
    for (arguments, message) in [
        (&["sim.toml"][..], "npemu sim FILE"),
        (&["a.toml"], "a.toml:2: unknown key `dealy`"),
        (&["b.toml"], "cannot read b.toml"),
        (&["--delay", "-1ms"], "--delay -1ms"),
        (&["--rate", "1Gbps"], "write 1Gbit/s for bits or 1GB/s for bytes"),
        (&[], "nothing to check"),
    ] {
        let (status, output, errors) = check(folder.path(), arguments);
        assert_eq!((status, output.as_str()), (2, ""));
        assert!(errors.contains(message), "{errors}");
    }
}

#[test]
fn a_round_trip_is_pointed_to_half_the_delay() {
    for flags in [&["--rtt", "300ms"][..], &["--rtt=300ms"]] {
        let (status, _, error) = check(Path::new("."), flags);
        assert_eq!(status, 2);
        assert!(error.contains("--delay half") && !error.contains("--rate"), "{error}");
    }
}
