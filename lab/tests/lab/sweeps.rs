use std::num::NonZeroUsize;

use npemu_lab::{Batch, Journal, Plan, Record, Results, Shard};

use crate::{ONE_FLOW, plan};

const SWEEP: &str = r#"
[[sweep]]
params.max_window = [2, 4, 8]

[[sweep]]
name = "link"
labels = ["slow", "fast"]
rate = ["4mbit", "8mbit"]
queue = ["10p", "20p"]

[[sweep]]
seed = [1, 2]

[measure]
window = "max(long.0.window)"
seed_used = "seed"

[[check]]
claim = "twice the window, twice the rate"
value = "utilisation[max_window == 8] / utilisation[max_window == 4]"
about = 2
within = "5%"

[[check]]
value = "seed_used[link == 'fast']"
about = 1.5
within = 0

[[check]]
value = "utilisation[link == 'slow']"
at_least = 0.5

[[check]]
value = "utilisation[link == 'none']"
at_least = 0
differs = "there is no such link"

[[figure]]
x = "max_window"
y = "utilisation"

[[figure]]
title = "<Rate>"
y = "long.each.rate"
only = "link == 'fast'"
"#;

fn sweep() -> [Plan; 1] {
    [plan(&format!("{ONE_FLOW}{SWEEP}"), &["duration=1s", "warmup=200ms"])]
}

fn run(plans: &[Plan], shard: Shard, done: &[Record], jobs: usize) -> Vec<Record> {
    let mut records = Vec::new();
    let keep = |record| {
        records.push(record);
        Ok(())
    };
    Batch::new(plans, shard, done).run(NonZeroUsize::new(jobs).unwrap(), keep).unwrap();
    records
}

#[test]
fn checks_and_figures_span_the_runs_and_average_the_seeds() {
    let plans = sweep();
    let results =
        Results::new(&plans[0], Shard::default(), &run(&plans, Shard::default(), &[], 2)).unwrap();
    assert_eq!(results.records().count(), 12);
    let verdicts = results.verdicts().unwrap();
    let outcomes: Vec<_> =
        verdicts.iter().map(|v| (v.measured.len(), v.holds, v.is_failure())).collect();
    assert_eq!(outcomes, [(2, true, false), (3, true, false), (3, false, true), (0, false, false)]);

    let figures = results.figures().unwrap();
    assert!(figures[0].contains("slow") && figures[0].matches("class=\"point\"").count() == 6 + 2);
    assert!(figures[1].contains("&lt;Rate&gt;") && figures[1].contains("max_window 8"));
    let report = results.report(None).unwrap();
    assert!(report.contains(&figures[0]) && !report.contains("src=") && !report.contains("href="));
}

#[test]
fn shards_in_any_order_make_up_the_whole() {
    let plans = sweep();
    let shards = ["5/5", "1/5", "3/5", "2/5", "4/5"]
        .map(|shard| run(&plans, shard.parse().unwrap(), &[], 3));
    assert_eq!(shards.iter().map(Vec::len).sum::<usize>(), 12);
    let report =
        |records: &[Record]| Results::new(&plans[0], Shard::default(), records)?.report(None);
    assert_eq!(
        report(&shards.concat()).unwrap(),
        report(&run(&plans, Shard::default(), &[], 1)).unwrap()
    );
    let error = report(&shards[1..].concat()).unwrap_err().to_string();
    assert!(error.starts_with("2 of 12 runs have no result, such as max_window = 4"), "{error}");
}

#[test]
fn a_journal_cut_at_any_point_resumes_to_the_same_results() {
    let (plans, folder) = (sweep(), tempfile::tempdir().unwrap());
    let path = folder.path().join("runs.jsonl");
    let shard = "1/4".parse().unwrap();
    let resume = || {
        let (mut journal, done) = Journal::open(&path).unwrap();
        assert!(Journal::open(&path).unwrap_err().to_string().contains("another npemu"));
        run(&plans, shard, &done, 1).iter().map(|record| journal.add(record).unwrap()).count()
    };
    assert_eq!(resume(), 3);
    let whole = std::fs::read(&path).unwrap();
    let line = whole.iter().position(|byte| *byte == b'\n').unwrap();
    for (cut, again) in
        [(3, 3), (line - 1, 3), (line, 2), (line + 1, 2), (line + 50, 2), (whole.len(), 0)]
    {
        std::fs::write(&path, &whole[..cut]).unwrap();
        assert_eq!(resume(), again, "cut at {cut}");
        assert!(std::fs::read(&path).unwrap() == whole, "cut at {cut}");
    }
}

#[test]
fn a_file_of_another_kind_is_no_journal_and_is_left_alone() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in ["notes", "version = 1\n", "{\"key\":\"x\"}\n"] {
        std::fs::write(&file, text).unwrap();
        assert!(
            Journal::open(file.path())
                .unwrap_err()
                .to_string()
                .contains(":1: this is not the result")
        );
        assert_eq!(std::fs::read_to_string(&file).unwrap(), text);
    }
}

#[test]
fn a_changed_scenario_reuses_only_the_runs_that_are_the_same() {
    let with = |assignment| {
        [plan(ONE_FLOW, &["duration=1s", "warmup=0s", "sweep=[{seed=[1,2]}]", assignment])]
    };
    let done = run(&with("title=first"), Shard::default(), &[], 1);
    let left = |assignment| Batch::new(&with(assignment), Shard::default(), &done).runs();
    assert_eq!(
        [left("title=second"), left("sweep=[{seed=[2,3,1]}]"), left("queue=99p")],
        [0, 1, 2]
    );
}

#[test]
fn a_failed_run_is_named_and_the_finished_ones_are_kept() {
    let growing = ["memory=1MB", "rate=1gbit", "queue=unlimited", "duration=1s", "warmup=0s"];
    let plans =
        [plan(ONE_FLOW, &[&growing[..], &["sweep=[{params.max_window=[2,100000,3]}]"]].concat())];
    let mut kept = 0;
    let count = |_| {
        kept += 1;
        Ok(())
    };
    let error =
        Batch::new(&plans, Shard::default(), &[]).run(NonZeroUsize::MIN, count).unwrap_err();
    assert!(
        error.to_string().starts_with("in the run with max_window = 100000: stopped at"),
        "{error}"
    );
    assert_eq!(kept, 1);
}

#[test]
fn equal_runs_are_done_once_unless_a_measure_reads_their_labels() {
    let runs = |measure| {
        let twice = "sweep=[{name=price,labels=[1,2],rate=[8mbit,8mbit]}]";
        Batch::new(&[plan(ONE_FLOW, &[twice, measure])], Shard::default(), &[]).runs()
    };
    assert_eq!([runs("measure.cost=loss"), runs("measure.cost=price")], [1, 2]);
}
