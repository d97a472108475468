//! `rexkv guard commit NAME PATH` and `rexkv guard check NAME PATH`
//!
//! The key NAME holds `rexkv-tree-1 VERSION SALT DIGEST`, the last two in hex.

mod digest;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use hex::FromHex;
use rexkv_client::{Client, Expect};

use self::digest::{digest, settled_digest};
use crate::failure::Failure;
use crate::options::Options;

const LABEL: &str = "rexkv-tree-1";

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Record PATH as the current state of NAME, and print its version
    Commit {
        name: OsString,
        path: PathBuf,
        /// Commit only on top of this version, as `check` printed it; 0 for the first commit
        #[arg(long, value_name = "VERSION")]
        if_version: Option<u64>,
    },
    /// Print the version if PATH is the current state of NAME
    ///
    /// Exits 0 if it is, 5 if it was rolled back or altered, 1 if NAME was never committed, and 3
    /// if the cluster cannot say.
    Check { name: OsString, path: PathBuf },
}

#[derive(Debug, Clone, Copy)]
struct Anchor {
    version: u64,
    salt: [u8; 16],
    digest: [u8; 32],
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let client = options.client().await?;
    let version = match args.action {
        Action::Commit { name, path, if_version } => {
            commit(&client, name.as_encoded_bytes(), path, if_version).await?
        }
        Action::Check { name, path } => check(&client, name.as_encoded_bytes(), &path).await?,
    };
    say!("{version}");
    Ok(())
}

async fn commit(
    client: &Client,
    name: &[u8],
    path: PathBuf,
    required: Option<u64>,
) -> Result<u64, Failure> {
    let current = client.settle(name).await?;
    let version = current.as_ref().map_or(Ok(0), |found| parse(&found.value).map(|a| a.version))?;
    if let Some(required) = required.filter(|&required| required != version) {
        let message = format!("not committed: the version is {version}, and not {required}");
        return Err(Failure::negative(message));
    }
    let salt = rexkv_net::random();
    let digest = settled_digest(path.clone(), salt).await.map_err(Failure::usage)?;
    let digest = digest.ok_or_else(|| {
        Failure::unavailable(format!(
            "not committed: {} changed while it was read; stop what writes to it, and try again",
            path.display()
        ))
    })?;
    let version = version.checked_add(1).ok_or_else(|| Failure::usage("no version is left"))?;
    let value = format!("{LABEL} {version} {} {}", hex::encode(salt), hex::encode(digest));
    let expect = current.as_ref().map_or(Expect::Absent, |found| Expect::Value(&found.value));
    if client.put_if(name, value, expect).await?.applied {
        Ok(version)
    } else {
        Err(Failure::negative("not committed: another commit came first"))
    }
}

async fn check(client: &Client, name: &[u8], path: &Path) -> Result<u64, Failure> {
    // Not a plain read: a commit that was cut short must not take effect after this verdict.
    let found = client.settle(name).await?;
    let anchor = parse(&found.ok_or_else(|| Failure::negative("never committed"))?.value)?;
    let (shown, version) = (path.display(), anchor.version);
    match digest(path.to_owned(), anchor.salt).await {
        Ok(digest) if digest == anchor.digest => Ok(version),
        Ok(_) => Err(Failure::refused(format!(
            "{shown} was rolled back or altered: it is not what was committed as version {version}"
        ))),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Err(Failure::refused(format!("version {version} is missing: {error}")))
        }
        Err(error) => Err(Failure::usage(error)),
    }
}

fn parse(value: &[u8]) -> Result<Anchor, Failure> {
    let parsed = str::from_utf8(value).ok().and_then(|text| {
        let [LABEL, version, salt, digest] = text.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (salt, digest) = (FromHex::from_hex(salt).ok()?, FromHex::from_hex(digest).ok()?);
        Some(Anchor { version: version.parse().ok()?, salt, digest })
    });
    parsed.ok_or_else(|| Failure::usage("that key holds something other than a `guard commit`"))
}
