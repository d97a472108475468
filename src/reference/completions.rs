//! `rexkv completions SHELL`

use crate::failure::Failure;
use crate::output::emit;

#[derive(Debug, clap::Args)]
pub struct Args {
    shell: clap_complete::Shell,
}

pub fn run(mut cli: clap::Command, args: &Args) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli, "rexkv", &mut script);
    emit(&script);
    Ok(())
}
