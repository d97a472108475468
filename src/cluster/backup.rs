//! `rexkv backup FILE --key-file KEY [--salvage]`

use std::fs::{self, File};
use std::io::{BufWriter, Read};
use std::path::{Path, PathBuf};

use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use rexkv_admin::archive::{Manifest, Writer};
use rexkv_admin::{Salvage, admin_endpoint};
use rexkv_client::{Client, ErrorKind};
use rexkv_files::{in_file, parent, sync_parent};
use rexkv_net::config::Bytes;
use rexkv_proto::MemberId;
use rexkv_seal::Secret;

use crate::failure::Failure;
use crate::options::{Options, termination};
use crate::output::{count, progress};

/// Sizes are unknown before a read, so the reads in flight follow the largest value of late.
const MOST_READS: usize = 64;
const READ_AHEAD_BYTES: usize = 4 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// It appears only when it is complete
    file: PathBuf,
    /// A file of 32 or more random bytes, which the restore will need
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    /// For a cluster without a quorum: save what the surviving replicas hold
    #[arg(long)]
    salvage: bool,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
}

struct Sink {
    writer: Writer<BufWriter<File>>,
    progress: ProgressBar,
}

pub async fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let (config, secret) = (options.config()?, read_key(&args.key_file)?);
    admin_endpoint(&config)?;
    let cluster = config.cluster.ok_or_else(|| config.error("it pins no cluster"))?;
    let shown = args.file.display();
    if let Ok(existing) = args.file.symlink_metadata() {
        // The rename would replace a link or a device, and not write through it.
        if !existing.is_file() {
            return Err(Failure::usage(format!("{shown} exists, and is not a regular file")));
        }
        if !args.force {
            return Err(Failure::usage(format!("{shown} exists; add --force to replace it")));
        }
    }
    let place = |path| fs::canonicalize(path).ok();
    if place(&args.file).is_some_and(|file| Some(file) == place(&args.key_file)) {
        return Err(Failure::usage("the backup would replace its own key"));
    }
    let cannot = |error: std::io::Error| Failure::usage(in_file("write", &args.file, &error));
    let interrupted = termination()?;
    let temporary = tempfile::NamedTempFile::new_in(parent(&args.file)).map_err(cannot)?;
    let manifest = Manifest { cluster: cluster.0, salvaged: args.salvage };
    let file = temporary.as_file().try_clone().map_err(cannot)?;
    let writer = Writer::new(BufWriter::new(file), &secret, manifest);
    let mut sink =
        Sink { writer: writer.map_err(Failure::usage)?, progress: progress(None, "keys") };

    let copying = async {
        if args.salvage {
            salvage(Salvage::begin(&config, options.timeout()).await?, &mut sink).await
        } else {
            copy(&options.client().await?, &mut sink).await
        }
    };
    tokio::select! {
        copied = copying => copied?,
        () = interrupted => return Err(Failure::unavailable("interrupted; no backup was written")),
    }
    let Sink { writer, progress } = sink;
    progress.finish_and_clear();

    let (output, summary) = writer.finish().map_err(Failure::usage)?;
    output
        .into_inner()
        .map_err(|error| error.into_error())
        .and_then(|file| file.sync_all())
        .map_err(cannot)?;
    let placed = if args.force {
        temporary.persist(&args.file)
    } else {
        temporary.persist_noclobber(&args.file)
    };
    placed.map_err(|error| error.error).and_then(|_| sync_parent(&args.file)).map_err(cannot)?;
    let (keys, size) = (count(summary.entries as usize, "key"), Bytes(summary.bytes as usize));
    note!("Saved {keys} ({size}) of cluster {} to {shown}.", cluster.short());
    Ok(())
}

pub fn read_key(path: &Path) -> Result<Secret, Failure> {
    const LONGEST: usize = 1 << 20;
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LONGEST as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Failure::usage(in_file("read", path, &error)))? > LONGEST {
        return Err(Failure::usage(format!("{} is over 1 MiB: is it the key?", path.display())));
    }
    Secret::from_bytes(bytes)
        .map_err(|error| Failure::usage(format!("{}: {error}", path.display())))
}

/// Every key gets a linearizable read that starts after the backup did.
async fn copy(client: &Client, sink: &mut Sink) -> Result<(), Failure> {
    let (mut after, mut window) = (None, 1);
    loop {
        let page = client.list("", after.as_deref(), 2048).await.map_err(unread)?;
        let mut keys = &page.keys[..];
        while let Some(batch) = keys.split_off(..window.min(keys.len())).filter(|b| !b.is_empty()) {
            let mut values = stream::iter(batch).map(|key| client.get(key)).buffered(window);
            let mut largest = 1;
            for key in batch {
                if let Some(value) = values.next().await.transpose().map_err(unread)?.flatten() {
                    largest = largest.max(value.len());
                    sink.push(key, &value)?;
                }
            }
            window = (READ_AHEAD_BYTES / largest).clamp(1, MOST_READS.min(window * 2));
        }
        after = page.next;
        if after.is_none() {
            return Ok(());
        }
    }
}

fn unread(error: rexkv_client::Error) -> Failure {
    match error.kind() {
        ErrorKind::Unavailable => Failure::unavailable(format!(
            "no backup was written: {error}\n\
             If the quorum is lost for good, --salvage saves what the survivors hold."
        )),
        _ => error.into(),
    }
}

async fn salvage(mut salvage: Salvage, sink: &mut Sink) -> Result<(), Failure> {
    let list = |ids: Vec<MemberId>| match ids.len() {
        0 => "none".into(),
        _ => ids.iter().map(|id| id.to_string()).collect::<Vec<_>>().join(", "),
    };
    let ((sources, active), replicas) = (salvage.sources(), salvage.members());
    let (sources, active) = (list(sources), list(active));
    while let Some((key, value)) = salvage.next().await? {
        sink.push(&key, &value)?;
    }
    note!(
        "warning: salvaged from replicas {sources} of {replicas} (active: {active}).\n\
         An acknowledged write or delete that no active one of them holds may be missing, so a key\n\
         may hold an older value and a counter may be too low. Changes that were never\n\
         acknowledged may be present."
    );
    Ok(())
}

impl Sink {
    fn push(&mut self, key: &[u8], value: &[u8]) -> Result<(), Failure> {
        self.progress.inc(1);
        self.writer
            .push(key, value)
            .map_err(|error| Failure::usage(format!("no backup was written: {error}")))
    }
}
