//! `rexkv restore FILE --key-file KEY`

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::PathBuf;

use rexkv_admin::archive::{ArchiveError, Reader};
use rexkv_admin::{Founding, Init};
use rexkv_files::in_file;
use rexkv_net::ClusterId;
use rexkv_proto::message::{BATCH_BYTES, BATCH_ITEMS};
use rexkv_proto::table::KEY_OVERHEAD_BYTES;
use rexkv_proto::{Key, Value};

use super::backup::read_key;
use super::init;
use crate::failure::Failure;
use crate::options::Options;
use crate::output::{count, progress};

#[derive(Debug, clap::Args)]
// The flattened struct has the same name, and so would its group.
#[group(skip)]
pub struct Args {
    /// A file that `rexkv backup` wrote
    file: PathBuf,
    /// The key that the backup was made with
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    #[command(flatten)]
    init: init::Args,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let (config, secret) = (options.config()?, read_key(&args.key_file)?);
    let unreadable = |error: std::io::Error| Failure::usage(in_file("read", &args.file, &error));
    let bad = |error: ArchiveError| {
        Failure::usage(format!("{}: {error}; nothing was restored", args.file.display()))
    };
    let mut file = File::open(&args.file).map_err(unreadable)?;

    // All of it is checked before a replica hears of it.
    let mut reader = Reader::new(BufReader::new(&file), &secret).map_err(bad)?;
    let mut needed_bytes = 0;
    while let Some((key, value)) = reader.next_entry().map_err(bad)? {
        needed_bytes += KEY_OVERHEAD_BYTES + key.len() + value.len();
    }
    let entries = reader.summary().entries;
    file.rewind().map_err(unreadable)?;

    let replace_pin = args.init.replace_pin;
    let mut init = Init::gather(&config, replace_pin, options.timeout_or(init::PATIENCE)).await?;
    init.check_room(needed_bytes).await?;
    let mut reader = Reader::new(BufReader::new(&file), &secret).map_err(bad)?;
    let (mut batch, mut bytes, bar) = (Vec::new(), 0, progress(Some(entries), "keys"));
    while let Some((key, value)) = reader.next_entry().map_err(bad)? {
        bytes += key.len() + value.len();
        batch.push((
            Key::new(&key).map_err(Failure::usage)?,
            Value::new(&value).map_err(Failure::usage)?,
        ));
        if bytes >= BATCH_BYTES || batch.len() == BATCH_ITEMS {
            bar.inc(batch.len() as u64);
            init.load(std::mem::take(&mut batch)).await?;
            bytes = 0;
        }
    }
    init.load(batch).await?;
    bar.finish_and_clear();

    let founding = init.founding();
    let id = init.finish().await?.id();
    if founding == Founding::Existing && config.cluster == Some(id) {
        return Err(Failure::refused(format!(
            "the replicas are in cluster {} already, and a restore takes fresh ones; \
             nothing was changed",
            id.short()
        )));
    }
    init::pin(&config, id, replace_pin)?;
    if founding == Founding::Existing {
        note!("An earlier restore of this backup founded the cluster, so nothing was loaded now.");
        return Ok(());
    }
    let (manifest, keys) = (reader.manifest(), count(reader.summary().entries as usize, "key"));
    let old = ClusterId(manifest.cluster).short();
    note!(
        "Restored {keys} from cluster {old} as a NEW cluster. Later writes to the old one are gone."
    );
    if manifest.salvaged {
        note!("warning: this backup was salvaged, so even earlier writes may be missing");
    }
    Ok(())
}
