//! Making a cluster, and keeping it.

mod attest;
mod backup;
mod cert;
mod init;
mod new;
mod refill;
mod restore;
mod serve;
mod status;

use crate::failure::Failure;
use crate::options::{Options, block_on};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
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
    /// Save all keys to an encrypted file
    Backup(backup::Args),
    /// Found a new cluster from a backup
    Restore(restore::Args),
    /// Rebuild a durable replica's damaged or missing log from its peers
    Refill(refill::Args),
    /// Read and check attestation evidence, and amend a policy
    Attest(attest::Args),
}

pub fn run(options: &Options, command: Command) -> Result<(), Failure> {
    match command {
        Command::New(args) => new::run(args),
        Command::Cert(args) => cert::run(options, args),
        Command::Serve(args) => serve::run(options, args),
        Command::Init(args) => block_on(init::run(options, args)),
        Command::Status(args) => block_on(status::run(options, args)),
        Command::Backup(args) => block_on(backup::run(options, args)),
        Command::Restore(args) => block_on(restore::run(options, args)),
        Command::Refill(args) => block_on(refill::run(options, args)),
        Command::Attest(args) => attest::run(args),
    }
}
