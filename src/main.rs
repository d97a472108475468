//! The `rexkv` command: one file for each subcommand, and no protocol logic.

#[macro_use]
mod output;

mod attest;
mod backup;
mod bench;
mod cas;
mod cert;
mod check;
mod del;
mod demo;
mod dev;
mod failure;
mod gateway;
mod get;
mod guard;
mod incr;
mod init;
mod list;
mod local;
mod manual;
mod new;
mod options;
mod plan;
mod put;
mod refill;
mod restore;
mod serve;
mod sim;
mod status;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::failure::Failure;
use crate::options::{Options, block_on};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  no such key, or the condition did not hold
  2  bad usage, config or input
  3  unavailable or full: certainly not applied
  4  outcome unknown: it may yet take effect
  5  refused: wrong cluster, no permission, or a rollback was detected";

/// A replicated key-value store whose acknowledged writes cannot be rolled back.
#[derive(Debug, Parser)]
#[command(name = "rexkv", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Start a real cluster, abuse it, verify it, and exit
    Demo(demo::Args),
    /// Run a local cluster until Ctrl-C
    Dev(dev::Args),
    /// Work out how many replicas it takes to survive given faults
    Plan(plan::Args),
    /// Write the configs and keys of a new cluster
    New(new::Args),
    /// Issue a certificate
    Cert(cert::Args),
    /// Run one replica
    Serve(serve::Args),
    /// Found a cluster on running replicas, print its id, and pin it in the configs
    Init(init::Args),
    /// Show each replica, and what the cluster can still take
    Status(status::Args),
    /// Store a value
    Put(put::Args),
    /// Print a value
    Get(get::Args),
    /// Remove a key
    Del(del::Args),
    /// Print the keys that begin with a prefix
    List(list::Args),
    /// Add to a counter, and print the sum
    Incr(incr::Args),
    /// Replace a value only if it is the expected one
    Cas(cas::Args),
    /// Detect the rollback of a file or a directory tree
    Guard(guard::Args),
    /// Serve the Redis protocol, for clients in any language
    Gateway(gateway::Args),
    /// Save all keys to an encrypted file
    Backup(backup::Args),
    /// Found a new cluster from a backup
    Restore(restore::Args),
    /// Rebuild a durable replica's damaged or missing log from its peers
    Refill(refill::Args),
    /// Read and check attestation evidence, and amend a policy
    Attest(attest::Args),
    /// Run the protocol in a deterministic simulator, under faults
    Sim(sim::Args),
    /// Check that a recorded history is linearizable
    Check(check::Args),
    /// Measure a cluster under a load whose answers are verified
    Bench(bench::Args),
    /// Print shell completions
    Completions(manual::CompletionsArgs),
    /// Write the man pages
    Man(manual::ManArgs),
}

fn main() -> ExitCode {
    let Cli { options, command } = Cli::parse();
    match run(&options, command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

fn run(options: &Options, command: Command) -> Result<(), Failure> {
    match command {
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Dev(args) => block_on(dev::run(args)),
        Command::Plan(args) => plan::run(&args),
        Command::New(args) => new::run(args),
        Command::Cert(args) => cert::run(options, args),
        Command::Serve(args) => serve::run(options, args),
        Command::Init(args) => block_on(init::run(options, args)),
        Command::Status(args) => block_on(status::run(options, args)),
        Command::Put(args) => block_on(put::run(options, args)),
        Command::Get(args) => block_on(get::run(options, args)),
        Command::Del(args) => block_on(del::run(options, args)),
        Command::List(args) => block_on(list::run(options, args)),
        Command::Incr(args) => block_on(incr::run(options, args)),
        Command::Cas(args) => block_on(cas::run(options, args)),
        Command::Guard(args) => block_on(guard::run(options, args)),
        Command::Gateway(args) => gateway::run(options, args),
        Command::Backup(args) => block_on(backup::run(options, args)),
        Command::Restore(args) => block_on(restore::run(options, args)),
        Command::Refill(args) => block_on(refill::run(options, args)),
        Command::Attest(args) => attest::run(args),
        Command::Sim(args) => sim::run(&args),
        Command::Check(args) => check::run(args),
        Command::Bench(args) => block_on(bench::run(options, args)),
        Command::Completions(args) => manual::completions(&args),
        Command::Man(args) => manual::man(&args),
    }
}
