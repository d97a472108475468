//! `rexkv list [PREFIX]`

use std::ffi::OsString;

use crate::failure::Failure;
use crate::options::Options;
use crate::output::{emit, reader_has_gone};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// [default: the certificate's prefix]
    prefix: Option<OsString>,
    /// Print exact bytes, and end each key with NUL. Otherwise control characters, backslashes and
    /// bytes that are not UTF-8 are escaped, so that a key is one line
    #[arg(short = '0', long)]
    null: bool,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let client = options.client().await?;
    let prefix = args.prefix.as_ref().map_or(client.prefix(), |prefix| prefix.as_encoded_bytes());
    let mut after = None;
    loop {
        let page = client.list(prefix, after.as_deref(), 1000).await?;
        let show = |key: Vec<u8>| if args.null { [key, vec![0]].concat() } else { line(&key) };
        emit(&page.keys.into_iter().flat_map(show).collect::<Vec<u8>>());
        after = page.next;
        if after.is_none() || reader_has_gone() {
            return Ok(());
        }
    }
}

fn line(key: &[u8]) -> Vec<u8> {
    let mut line = String::new();
    for chunk in key.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' { line.extend(c.escape_default()) } else { line.push(c) }
        }
        line.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    (line + "\n").into_bytes()
}
