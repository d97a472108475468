//! `rexkv disk export-key` and `rexkv disk adopt`: before a disaster, and after it.

use std::path::{Path, PathBuf};

use hex::FromHex;
use rexkv_volume::{Adoption, Error, Key};
use zeroize::Zeroizing;

use super::anchor::{self, ClusterAnchor};
use super::manage::{advance, record};
use super::target::{Access, Target};
use crate::failure::Failure;
use crate::options::Options;
use crate::output::{count, progress};

#[derive(Debug, clap::Args)]
pub struct ExportKey {
    #[arg(value_parser = anchor::name)]
    name: String,
    /// A new file, of mode 0600. Whoever has it can read and forge the volume: keep it from the host
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
}

#[derive(Debug, clap::Args)]
pub struct Adopt {
    #[command(flatten)]
    target: Target,
    /// What `export-key` wrote; needed if the cluster does not know the volume
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Give up every commit that the file lacks. Without this, only say what would happen
    #[arg(long)]
    accept_rollback: bool,
}

pub fn export_key(options: &Options, args: &ExportKey) -> Result<(), Failure> {
    let record = record(&*ClusterAnchor::connect(options, &args.name)?, &args.name)?;
    let text = Zeroizing::new(hex::encode(record.key().as_bytes()) + "\n");
    rexkv_files::write_new(&args.key_file, text.as_bytes(), 0o600).map_err(Failure::usage)?;
    note!("Wrote the key of volume {} to {}.", args.name, args.key_file.display());
    Ok(())
}

pub fn adopt(options: &Options, args: &Adopt) -> Result<(), Failure> {
    let (target, key) = (&args.target, args.key_file.as_deref().map(read_key).transpose()?);
    let anchor = ClusterAnchor::connect(options, &target.name)?;
    let access = if args.accept_rollback { Access::Write } else { Access::Read };
    let (file, bar) = (target.lock(&anchor, access)?, progress(Some(0), "MiB"));
    let planned = Adoption::plan(file, anchor, key, advance(&bar));
    bar.finish_and_clear();
    let adoption = planned.map_err(|error| match error {
        Error::Absent => Failure::usage(format!(
            "the cluster has no volume {}, so pass the --key-file that `export-key` wrote",
            target.name
        )),
        error => target.unchanged(error),
    })?;

    let found = adoption.found().commits;
    say!("{} is whole at commit {found}.", target.file.display());
    match adoption.anchored() {
        Some(anchored) => say!(
            "The cluster is at commit {}. Adopting gives up at least {}.",
            anchored.commits,
            count(adoption.commits_given_up() as usize, "commit")
        ),
        None => say!("The cluster has no record. Adopting gives up any later commits, uncounted."),
    }
    if !args.accept_rollback {
        return Err(Failure::usage(
            "nothing can show that the host did not choose this file\n  \
             nothing was changed; pass --accept-rollback to adopt it",
        ));
    }
    adoption.apply().map_err(|error| target.unchanged(error))?;
    note!("Volume {} is now at commit {found}.", target.name);
    Ok(())
}

fn read_key(path: &Path) -> Result<Key, Failure> {
    let text = Zeroizing::new(rexkv_files::read_text(path).map_err(Failure::usage)?);
    let bytes = <[u8; 32]>::from_hex(text.trim()).map(Zeroizing::new).map_err(|_| {
        Failure::usage(format!("{} is not a key that `export-key` wrote", path.display()))
    })?;
    Ok(Key::from_bytes(&bytes))
}
