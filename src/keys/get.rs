//! `rexkv get KEY`

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use crate::failure::Failure;
use crate::options::Options;
use crate::output::emit;

#[derive(Debug, clap::Args)]
pub struct Args {
    key: OsString,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let value = options.client().await?.get(args.key.as_encoded_bytes()).await?;
    let value = value.ok_or_else(|| Failure::negative("no such key"))?;
    emit(&value);
    if io::stdout().is_terminal() && !value.ends_with(b"\n") {
        emit(b"\n");
    }
    Ok(())
}
