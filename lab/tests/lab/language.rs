use npemu_dataplane::Schemes;
use npemu_lab::{Experiment, Plan, Scenario};

use crate::{ONE_FLOW, assert_near, plan, simulate, try_plan};

#[test]
fn a_bad_scenario_is_refused_with_the_cause() {
    let cases: &[(&[&str], &str)] = &[
        (&["version=2"], "version 1, not 2"),
        (&["flow.long.protocl=xcp"], "did you mean `protocol`"),
        (&["protocol=bbq"], "`bbq` is not one of the choices"),
        (&["protocol=bbr"], "npemu live --protocol linux:bbr"),
        (&["params.alfa=1"], "unknown parameter `alfa`"),
        (
            &["own_hooks=true", "feedback.alpha=0.2"],
            "no protocol that crosses this cloud has a hook",
        ),
        (&["own_hooks=true", "protocol=xcp", "feedback.alfa=0.2"], "unknown parameter `alfa`"),
        (&["rtt=5ms"], "less than the 10ms that its clouds take"),
        (&["rtt=0s", "delay=0s"], "takes no time"),
        (&["rtt=[20ms,30ms]"], "2 values for 1 flows"),
        (&["rtt={from=20ms}"], "either `to` or `step`"),
        (&["count=9", "start={from=0s,step=9000000s}"], "smaller step"),
        (&["packet_size=40"], "a packet of 40 bytes is out of range"),
        (&["clouds=[kore]"], "did you mean `core`"),
        (&["clouds=[]"], "crosses 0 clouds"),
        (&["start=2s", "stop=1s"], "stop before they start"),
        (&["warmup=4s"], "leaves nothing"),
        (&["duration=0s"], "out of range"),
        (&["sample=1ns"], "out of range"),
        (&["load=1mbit"], "need a size"),
        (&["load=1mbit", "size=1kB", "count=2"], "do not go together"),
        (&["load=100gbit", "size=1B"], "starts a flow every"),
        (&["load=10%", "size=1kB", "rate=off", "queue=off"], "no cloud on this path has a rate"),
        (&["size={mean=1kB,shape=1}"], "out of range"),
        (&["flow.long.name=core"], "called `core` already"),
        (&["count=100000", "memory=10MB"], "more than the memory limit of 10MB"),
        (&["measure.top=max(core.queu)"], "closest names here are core.queue"),
        (&["measure.loss=1"], "cannot name a measure"),
        (&["check=[{value=utilisation}]"], "exactly one bound"),
        (&["check=[{value=utilization,above=0}]"], "closest names here are utilisation"),
        (&["check=[{value=loss,above=0,control=tyny}]"], "nothing is called `tyny`"),
        (&["check=[{claim=c,value=loss,not_run=why}]"], "unknown key `value`"),
        (&["check=[{claim=c,part=[{value=loss,above=0}]}]"], "`name`"),
        (&["figure=[{x=rate,y=loss}]"], "`rate` is not one of the choices"),
        (&["sweep=[{rate=[1mbit,2mbit],queue=[5p]}]"], "equally many values"),
        (&["sweep=[{rate=[1mbit,1mbit]}]"], "two steps are called `1mbit`"),
        (&["sweep=[{rate=[1mbit,2mbps]}]"], "in the run with rate = 2mbps"),
        (&["sweep=[{rate=[]}]"], "at least one"),
    ];
    for (assignments, expected) in cases {
        let Err(error) = try_plan(ONE_FLOW, assignments) else { panic!("{assignments:?} passed") };
        assert!(
            error.is_usage() && error.to_string().contains(expected),
            "{assignments:?}: {error}"
        );
    }
}

#[test]
fn an_error_points_at_its_line() {
    let error = try_plan(&ONE_FLOW.replace("\"20ms\"", "\"20\""), &[]).unwrap_err();
    assert!(error.to_string().starts_with("test.toml:14:"), "{error}");
}

#[test]
fn flows_take_listed_stepped_even_or_random_values() {
    let rtts = |spread: &str| -> Vec<f64> {
        let short = ["duration=1ms", "warmup=0s", "count=3", spread];
        simulate(ONE_FLOW, &short).summary.groups[0]
            .flows
            .iter()
            .map(|flow| flow.rtt_seconds)
            .collect()
    };
    assert_eq!(rtts("rtt=[30ms,10ms,20ms]"), [0.03, 0.01, 0.02]);
    assert_eq!(rtts("rtt={from=10ms,step=5ms}"), [0.01, 0.015, 0.02]);
    assert_eq!(rtts("rtt={from=50ms,to=10ms}"), [0.05, 0.03, 0.01]);
    let random = rtts("rtt={from=10ms,to=11ms,random=true}");
    assert!(random.iter().all(|rtt| (0.010..=0.011).contains(rtt)) && random[0] != random[1]);
}

#[test]
fn a_protocol_without_its_hook_is_warned_of() {
    assert!(plan(ONE_FLOW, &["protocol=xcp"]).warnings()[0].contains("feedback = \"xcp\""));
    assert!(plan(ONE_FLOW, &["protocol=xcp", "own_hooks=true"]).warnings().is_empty());
}

#[test]
fn flows_that_never_run_are_warned_of() {
    assert!(plan(ONE_FLOW, &["flows=0"]).warnings()[0].contains("nothing is sent"));
    assert!(plan(ONE_FLOW, &["start=4s"]).warnings()[0].contains("ends before"));
}

#[test]
fn a_printed_scenario_gives_the_same_runs() {
    let mut scenario = Scenario::dumbbell();
    for assignment in
        ["duration=1s", "params.ecn=true", "queue.discipline=codel", "measure.top=max(wan.queue)"]
    {
        scenario.set(assignment).unwrap();
    }
    scenario.sweep("flow.*.rtt=10ms,{from=20ms,to=30ms}").unwrap();
    let printed = plan(&scenario.to_toml(), &[]);
    let original = Plan::new(scenario, &Schemes::default()).unwrap();
    assert_eq!(printed.simulate(1, &mut ()).unwrap(), original.simulate(1, &mut ()).unwrap());
}

#[test]
fn a_flag_sweeps_a_key_inside_a_hook() {
    // The hook is named, or is the protocol's own, even if a later axis picks the protocol.
    for (settings, axes) in [
        ("protocol=rcp feedback=rcp", "cloud.*.feedback.gamma=0.5,0.8"),
        ("protocol=rcp", "feedback.gamma=0.5,0.8"),
        ("protocol=sack", "a_to_b.feedback.gamma=0.5,0.8 protocol=qi-rcp"),
    ] {
        let mut scenario = Scenario::dumbbell();
        for assignment in settings.split(' ').chain(["rate=2mbit", "duration=4s", "warmup=3s"]) {
            scenario.set(assignment).unwrap();
        }
        axes.split(' ').for_each(|axis| scenario.sweep(axis).unwrap());
        let plan = Plan::new(scenario, &Schemes::default()).unwrap();
        // These routers steer the load to gamma.
        for (run, gamma) in [0.5, 0.8].into_iter().enumerate() {
            assert_near(plan.simulate(run, &mut ()).unwrap().summary.utilisation, gamma, 0.03);
        }
    }
}

#[test]
fn every_experiment_is_a_valid_scenario_at_both_scales() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/papers")).unwrap();
    assert_eq!(files.count(), Experiment::ALL.len());
    for (experiment, quick) in Experiment::ALL.iter().flat_map(|each| [(each, false), (each, true)])
    {
        let mut scenario = experiment.scenario().unwrap();
        if quick {
            scenario.make_quick();
        } else {
            scenario.add_controls();
        }
        Plan::new(scenario, &Schemes::default())
            .unwrap_or_else(|error| panic!("{}: {error}", experiment.name));
    }
}
