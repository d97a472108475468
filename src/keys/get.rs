//! `rexkv get KEY`

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use super::typed;
use crate::failure::Failure;
use crate::options::Options;
use crate::output::emit;

#[derive(Debug, clap::Args)]
pub struct Args {
    key: OsString,
    /// Print the stored bytes, even of a collection or of a string with an expiry
    #[arg(long)]
    raw: bool,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let key = args.key.as_encoded_bytes();
    let stored = options.client().await?.get(key).await?;
    let stored = stored.ok_or_else(|| Failure::negative("no such key"))?;
    let value = if args.raw { stored } else { typed::string(key, stored)? };
    emit(&value);
    if io::stdout().is_terminal() && !value.ends_with(b"\n") {
        emit(b"\n");
    }
    Ok(())
}
