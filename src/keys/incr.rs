//! `rexkv incr KEY [BY]`

use std::ffi::OsString;

use crate::failure::Failure;
use crate::options::Options;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A missing key counts as 0
    key: OsString,
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    by: i64,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    say!("{}", options.client().await?.increment(args.key.as_encoded_bytes(), args.by).await?);
    Ok(())
}
