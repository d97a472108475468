//! `rexkv check`: whether a recorded history is linearizable.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rexkv_sim::history::{self, Operation, Verdict};

use crate::failure::Failure;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A JSON Lines file with one operation on each line
    #[arg(value_name = "HISTORY")]
    history: PathBuf,

    /// Say "undecided" if the search takes longer than this
    #[arg(long, value_name = "DURATION", default_value = "60s")]
    #[arg(value_parser = humantime::parse_duration)]
    time_limit: Duration,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let operations = load(&args.history)?;
    if operations.is_empty() {
        eprintln!("warning: {} holds no operations", args.history.display());
    }
    // A limit too far off for the clock to express is no limit.
    let deadline = Instant::now().checked_add(args.time_limit);
    match history::check(&operations, deadline) {
        Verdict::Linearizable => {
            report("linearizable");
            Ok(())
        }
        Verdict::Violation { key, explanation } => {
            report(&format!("not linearizable\n{explanation}"));
            Err(Failure::negative(format!("no order explains the operations on key {key:?}")))
        }
        Verdict::Undecided { key } => {
            report("undecided");
            let limit = humantime::format_duration(args.time_limit);
            let cause = match deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                true => format!("did not finish in {limit}; raise --time-limit"),
                false => "has too many unknown outcomes to combine".to_owned(),
            };
            Err(Failure::unknown(format!("the search for key {key:?} {cause}")))
        }
    }
}

fn load(path: &Path) -> Result<Vec<Operation>, Failure> {
    let text = rexkv_files::read_text(path).map_err(Failure::usage)?;
    history::parse(&text).map_err(|error| Failure::usage(format!("{}: {error}", path.display())))
}

fn report(verdict: &str) {
    // The exit code carries the verdict too, so a closed pipe must not replace it.
    let _ = writeln!(io::stdout(), "{verdict}");
}
