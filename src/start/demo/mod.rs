//! `rexkv demo [DIR]`: real processes, real files, real SIGKILLs.

mod enrolment;
mod files;
mod traffic;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rexkv_client::Client;
use rexkv_net::config::Bytes;
use rexkv_proto::{Layout, Mode, ReplicaId};

use self::files::Files;
use self::traffic::Traffic;
use crate::describe::headline;
use crate::failure::Failure;
use crate::local::{LocalCluster, showcase};
use crate::options::{ModeName, termination};
use crate::output::count;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Store every file under this directory, which is only read [default: made-up samples]
    dir: Option<PathBuf>,
    #[arg(long, value_enum, default_value_t = ModeName::Hybrid)]
    mode: ModeName,
    /// Let replicas and a volume's owner in by evidence alone, here made by software
    #[arg(long)]
    attested: bool,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let files = args.dir.as_deref().map_or_else(|| Ok(Files::samples()), Files::read)?;
    let interrupted = termination()?;
    let scratch =
        tempfile::Builder::new().prefix("rexkv-demo-").tempdir().map_err(Failure::usage)?;
    tokio::select! {
        result = show(&args, &files, scratch.path()) => result,
        () = interrupted => Err(Failure::unavailable("interrupted")),
    }
}

async fn show(args: &Args, files: &Files, dir: &Path) -> Result<(), Failure> {
    let layout = showcase(args.mode);
    let mut cluster = LocalCluster::create(dir, layout, args.attested).await?;
    let links = if args.attested { "attested TLS links (software evidence)" } else { "mutual TLS" };
    say!("Started {}, on {links}.", headline(layout));

    let client = Client::connect(cluster.path("client.toml")).await?;
    let client = client.with_timeout(Duration::from_secs(120));
    files.store(&client).await?;
    say!("Stored {} ({}).", count(files.count(), "file"), Bytes(files.bytes()));

    let traffic = Traffic::start(&client);
    say!("Writers and readers are running.");
    match layout.mode() {
        Mode::Rex { .. } => restart_each(&mut cluster, &traffic).await?,
        Mode::Durable { .. } | Mode::Hybrid { .. } => {
            restart_each(&mut cluster, &traffic).await?;
            cut_power(&mut cluster, &traffic).await?;
        }
        Mode::Volatile { .. } => wear_down(&mut cluster, &traffic, layout).await?,
    }
    let (writes, reads) = traffic.finish(&client).await?;
    say!("{writes} writes and {reads} reads ran meanwhile: none failed, and no read was stale.");
    files.verify(&client).await?;
    say!("Read back {}: every byte matches.", count(files.count(), "file"));
    // Clients are admitted through an epoch, which only these modes have.
    match cluster.platform.as_ref().filter(|_| layout.mode().recovers()) {
        Some(platform) => enrolment::show(&cluster, platform).await,
        None => Ok(()),
    }
}

async fn restart_each(cluster: &mut LocalCluster, traffic: &Traffic) -> Result<(), Failure> {
    for id in cluster.ids() {
        traffic.advance().await;
        cluster.kill(id);
        traffic.advance().await;
        let began = Instant::now();
        cluster.spawn(id)?;
        let survey = cluster.settle().await?;
        let status = survey.replicas[id.index()].status.clone().map_err(Failure::unavailable)?;
        let how = match status.incarnation {
            0 => "reopened its disk".into(),
            incarnation => format!("recovered from its peers as incarnation {incarnation}"),
        };
        let (keys, took) = (count(status.keys, "key"), began.elapsed().as_millis());
        say!("Killed replica {id} with SIGKILL. It {how}: {keys} in {took} ms.");
    }
    traffic.advance().await;
    Ok(())
}

async fn cut_power(cluster: &mut LocalCluster, traffic: &Traffic) -> Result<(), Failure> {
    let victim = ReplicaId::new(2).expect("2 is a replica id");
    let (disk, copy) = (cluster.path("data-2"), cluster.path("data-2-old"));
    cluster.kill(victim);
    copy_files(&disk, &copy).map_err(Failure::usage)?;
    cluster.spawn(victim)?;
    cluster.settle().await?;
    say!("Took a copy of replica {victim}'s disk.");
    traffic.advance().await;

    cluster.ids().for_each(|id| cluster.kill(id));
    fs::remove_dir_all(&disk).and_then(|()| fs::rename(&copy, &disk)).map_err(Failure::usage)?;
    for id in cluster.ids() {
        cluster.spawn(id)?;
    }
    say!("Killed ALL replicas in mid-write, put the old copy back, and started them.");
    if cluster.admin().layout()?.mode().reviver().is_some() {
        cluster.revive().await?;
        say!("Revived the cluster from all of their logs, as `rexkv revive` does.");
    }
    cluster.settle().await?;
    traffic.advance().await;
    Ok(())
}

/// A `volatile` replica never recovers, so the demo uses up exactly what the layout allows.
async fn wear_down(
    cluster: &mut LocalCluster,
    traffic: &Traffic,
    layout: Layout,
) -> Result<(), Failure> {
    for id in cluster.ids().take(layout.restarts_left(layout.replicas()).unwrap_or(0)) {
        traffic.advance().await;
        cluster.kill(id);
        traffic.advance().await;
        cluster.spawn(id)?;
        cluster.settle().await?;
        say!(
            "Killed replica {id} with SIGKILL. It is back, and takes writes but answers no reads."
        );
    }
    traffic.advance().await;
    Ok(())
}

fn copy_files(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        fs::copy(entry.path(), to.join(entry.file_name()))?;
    }
    Ok(())
}
