//! `rexkv disk mount`: a volume becomes a block device, and the device a mounted ext4.

mod device;
mod ext4;
mod fuse;
mod site;
mod tool;

use std::path::PathBuf;
use std::time::Instant;

use rexkv_nbd::Disk;
use rexkv_volume::Error;

use self::device::Device;
use self::site::Site;
use super::daemon::{Daemon, stay_out_of_reclaim};
use super::target::{Access, Target};
use crate::failure::Failure;
use crate::options::{Options, Service};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Where to mount it; made if it is missing
    dir: PathBuf,
    #[command(flatten)]
    service: Service,
}

pub fn run(options: &Options, Args { target, dir, service }: &Args) -> Result<(), Failure> {
    if !rustix::process::geteuid().is_root() {
        return Err(Failure::usage("mounting needs root; `rexkv disk serve` does not"));
    }
    let protected = stay_out_of_reclaim();
    service.start();
    let mut volume = target.open(options, Access::Write)?;
    if volume.summary().written {
        let mut superblock = [0; ext4::SUPERBLOCK_BYTES];
        let read = volume.read(ext4::SUPERBLOCK_OFFSET, &mut superblock);
        read.map_err(|error| target.unchanged(error))?;
        ext4::length(&superblock).map_err(Failure::usage)?;
    }
    let site = Site::claim(dir, &target.file).map_err(Failure::usage)?;
    device::clear_remains(&site).map_err(Failure::unavailable)?;
    let daemon = Daemon::start(options, service, target, volume)?;
    daemon.disk.stop_when_full();
    if let Err(warning) = protected {
        tracing::warn!("{warning}");
    }

    let device = Device::attach(&daemon.disk, &site).map_err(Failure::usage)?;
    let bare = site.bare_dir();
    if let Err(error) = ext4::mount(&daemon.disk, device.path(), &site.dir) {
        _ = device.detach(&site, Instant::now());
        return Err(blame(error, &daemon.disk, target));
    }
    bare.set_immutable(true);
    tracing::info!("volume {} is mounted at {} through {device}", target.name, site.dir.display());

    let detached = device.detach(&site, daemon.wait());
    daemon.finish(target)?;
    detached.map_err(Failure::unavailable)?;
    bare.set_immutable(false);
    Ok(())
}

/// The system's programs see only an I/O error. The disk knows what was behind it.
fn blame(error: Box<dyn std::error::Error>, disk: &Disk, target: &Target) -> Failure {
    match (error.downcast::<Error>(), disk.running()) {
        (Ok(cause), _) => target.interrupted(*cause),
        (_, Err(cause)) if !matches!(cause, Error::Abandoned) => target.interrupted(cause),
        (Err(error), _) => Failure::usage(error),
    }
}
