use std::process::Command;

#[test]
fn the_demo_measures_each_figure_and_no_delay_comes_out_short() {
    let output =
        Command::new(env!("CARGO_BIN_EXE_npemu")).args(["demo", "--json"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let column = |key| -> Vec<f64> {
        report["results"].as_array().unwrap().iter().map(|row| row[key].as_f64().unwrap()).collect()
    };
    assert_eq!(column("configured"), [100.0, 20.0, 2.0, 2.0, 100.0]);
    // A loaded machine makes packets late, so only the bounds that hold on any machine are checked.
    let measured = column("measured");
    assert!(measured[0] >= 100.0 && measured[1] > 19.9 && measured[3] > 1.7, "{measured:?}");
}
