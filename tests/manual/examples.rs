//! Runs the commands of the README, the tutorial and the recipes, as a reader would paste them.

#[path = "examples_machine.rs"]
mod machine;
#[path = "examples_page.rs"]
mod page;
#[path = "examples_shape.rs"]
mod shape;

use std::process::Command;

use machine::Machine;
use page::{Block, Page};

const NPEMU: &str = env!("CARGO_BIN_EXE_npemu");
const CLOUD_FLAGS: [&str; 7] =
    ["--delay", "--jitter", "--loss", "--rate", "--queue", "--netem", "--profile"];
/// The exit status that `--fail-on` gives.
const FAILED_ON_VERDICT: i32 = 3;

/// Pastes `blocks` into one terminal, and holds each to its exit status and the output shown.
fn follow<'a>(machine: &Machine, blocks: impl IntoIterator<Item = &'a Block>) {
    let blocks: Vec<_> = blocks.into_iter().filter(|block| !block.is_left_out()).collect();
    let commands: Vec<_> = blocks.iter().map(|block| &*block.commands).collect();
    let session = machine.paste(&commands);
    for (block, printed) in blocks.iter().zip(&session.blocks) {
        let context = format!("{}\n{}\nprinted:\n{}", block.place, block.commands, printed.text);
        // A loaded machine may earn a bad verdict, but the status must agree with what was said.
        let is_bad = block.commands.contains("--fail-on") && printed.text.contains("fidelity bad");
        let expected = if is_bad { &[FAILED_ON_VERDICT][..] } else { &[] };
        assert_eq!(printed.failures, expected, "the statuses of failed commands at {context}");
        if let Some(shown) = &block.shown {
            assert!(shape::agree(shown, &printed.text), "{context}\nbut the page shows:\n{shown}");
        }
    }
    if let Some(problem) = session.problem {
        let at = session.blocks.len().saturating_sub(1);
        let printed = session.blocks.last().map_or("", |printed| &printed.text);
        panic!("{}: {problem}\n{printed}", blocks[at].place);
    }
}

#[test]
fn the_readme_works_without_root_outside_the_checkout() {
    let Some(machine) = Machine::new() else { return };
    let page = Page::read("README.md");
    assert!(
        page.blocks
            .iter()
            .all(|block| block.is_left_out() || !machine::needs_root(&block.commands))
    );
    follow(&machine, &page.blocks);
    assert!(machine.file("plots/wan-queueing.svg").contains("fq-codel"));
}

#[test]
fn the_tutorial_works_from_top_to_bottom_without_root() {
    let Some(machine) = Machine::new() else { return };
    let page = Page::read("docs/tutorial.md");
    assert!(
        page.blocks
            .iter()
            .all(|block| !block.is_left_out() && !machine::needs_root(&block.commands))
    );
    follow(&machine, &page.blocks);
    assert!(machine.file("bufferbloat.html").contains("<svg"));
}

#[test]
fn each_recipe_works_alone_and_cleans_up() {
    for recipe in Page::read("docs/recipes.md").blocks.chunk_by(|a, b| a.section == b.section) {
        let Some(machine) = Machine::new() else { return };
        if recipe.iter().any(|block| !block.is_left_out()) {
            follow(&machine, recipe);
        }
    }
}

#[test]
fn the_ci_job_fails_if_its_emulator_is_held_up() {
    let Some(machine) = Machine::new() else { return };
    let page = Page::read("docs/recipes.md");
    let job = page.blocks.iter().find(|block| block.commands.contains("job.sh")).unwrap();
    // The packets of a request are in flight, and fall due while npemu is suspended.
    let stall = "npemu ctl set delay=2s loss=0; curl -so /dev/null -m 1 127.0.0.1:18000 || true
        kill -STOP $link; sleep 3; kill -CONT $link; npemu ctl stop";
    let session = machine.paste(&[&job.commands.replace("npemu ctl stop", stall)]);
    let printed = &session.blocks[0];
    assert_eq!(printed.failures, [FAILED_ON_VERDICT], "{}", printed.text);
    assert_eq!(session.problem, None, "{}", printed.text);
    assert!(machine.file("link.html").contains("<svg"));
}

#[test]
fn the_commands_that_are_not_run_at_least_parse() {
    let mut count = 0;
    for name in ["README.md", "docs/tutorial.md", "docs/recipes.md"] {
        for arguments in Page::read(name).calls_not_run() {
            // `--help` stops npemu before it reads the clouds' values, so `check` gets those.
            let settings = arguments.windows(2).filter(|pair| CLOUD_FLAGS.contains(&&*pair[0]));
            let check =
                ["check".into(), "--seed=1".into()].into_iter().chain(settings.flatten().cloned());
            for call in [[&arguments[..], &["--help".into()]].concat(), check.collect()] {
                let output = Command::new(NPEMU).args(call).output().unwrap();
                let error = String::from_utf8_lossy(&output.stderr);
                assert!(output.status.success(), "{name}: npemu {}\n{error}", arguments.join(" "));
            }
            count += 1;
        }
    }
    assert!(count >= 10, "only {count} commands were found");
}
