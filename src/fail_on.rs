//! `--fail-on`: the fidelity verdict as an exit status.

use std::process::ExitCode;

use npemu_control::stats::Grade;

use crate::error::{Failure, Result};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Limit {
    /// Only if the results show the emulator's limits rather than the settings
    Bad,
    /// Also if a few packets were late or lost
    Fair,
}

#[derive(Clone, Copy, Debug, clap::Args)]
#[group(skip)]
pub(crate) struct FailOn {
    /// Exit with status 3 if the fidelity verdict is this or worse
    #[arg(long, value_name = "GRADE")]
    fail_on: Option<Limit>,
}

impl FailOn {
    /// The exit status for a verdict of this `grade`, by its name.
    pub(crate) fn judge(self, grade: &str, reason: &str) -> Result {
        let failing: &[Grade] = match self.fail_on {
            None => &[],
            Some(Limit::Bad) => &[Grade::Bad],
            Some(Limit::Fair) => &[Grade::Bad, Grade::Fair],
        };
        if failing.iter().any(|failing| failing.to_string() == grade) {
            return Err(Failure::verdict(format_args!("fidelity {grade}: {reason}")));
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_grade_at_the_limit_or_worse_fails() {
        let status = |fail_on| {
            let judge =
                |grade| FailOn { fail_on }.judge(grade, "").map_or_else(|it| it.status, |_| 0);
            ["good", "fair", "bad"].map(judge)
        };
        assert_eq!(status(None), [0, 0, 0]);
        assert_eq!(status(Some(Limit::Bad)), [0, 0, 3]);
        assert_eq!(status(Some(Limit::Fair)), [0, 3, 3]);
    }
}
