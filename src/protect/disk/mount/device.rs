//! A disk as a block device: through the kernel's NBD driver, or else FUSE under a loop device.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, fs, io};

use fuser::BackgroundSession;
use rexkv_nbd::{Disk, Listener};
use rustix::mount::{UnmountFlags, unmount};

use super::site::Site;
use super::{fuse, tool};

// In a site's private directory.
const FUSE_DIR: &str = "fuse";
const NBD_SOCKET: &str = "nbd.sock";
/// Names the NBD device and the process that set it up, by which the kernel tells whose it is.
const NBD_NOTE: &str = "nbd-device";

pub enum Device {
    Nbd { path: PathBuf, _listener: Listener },
    Loop { path: PathBuf, _session: BackgroundSession },
}

impl Device {
    pub fn attach(disk: &Arc<Disk>, site: &Site) -> io::Result<Self> {
        let driver = Path::new("/sys/module/nbd");
        if !driver.exists() {
            _ = tool::run(&["modprobe", "--quiet"], "nbd".as_ref(), 0);
        }
        if driver.exists() {
            match Self::attach_nbd(disk, site) {
                Ok(device) => return Ok(device),
                Err(error) => tracing::warn!("using FUSE, and not the faster NBD driver: {error}"),
            }
        }
        Self::attach_loop(disk, site).inspect_err(|_| _ = clear_remains(site))
    }

    pub fn path(&self) -> &Path {
        let (Self::Nbd { path, .. } | Self::Loop { path, .. }) = self;
        path
    }

    pub fn detach(self, site: &Site, deadline: Instant) -> io::Result<()> {
        if let Err(error) = site.unmount(self.path(), deadline) {
            // The device serves the mount until the process ends.
            std::mem::forget(self);
            return Err(error);
        }
        match &self {
            Self::Nbd { path, .. } => disconnect_nbd(path),
            Self::Loop { path, .. } => detach_loop(path),
        }?;
        drop(self);
        clear_remains(site)
    }

    fn attach_nbd(disk: &Arc<Disk>, site: &Site) -> io::Result<Self> {
        let socket = site.private.join(NBD_SOCKET);
        let listener = Listener::bind(&socket)?;
        listener.serve(disk.clone())?;
        // One connection and no timeout: only then does the driver wait for a flush for ever.
        let words = ["nbd-client", "-block-size", "4096", "-timeout", "0", "-unix"];
        let printed = tool::run(&words, &socket, 0)?;
        let path = printed.split_whitespace().find(|word| word.starts_with("/dev/nbd"));
        let path =
            PathBuf::from(path.ok_or_else(|| io::Error::other("nbd-client named no device"))?);
        let pid = attribute(&path, "pid").unwrap_or_default();
        fs::write(site.private.join(NBD_NOTE), format!("{} {pid}", path.display()))?;
        Ok(Self::Nbd { path, _listener: listener })
    }

    fn attach_loop(disk: &Arc<Disk>, site: &Site) -> io::Result<Self> {
        let dir = site.private.join(FUSE_DIR);
        fs::create_dir(&dir)?;
        let session = fuse::mount(disk.clone(), &dir).map_err(|error| {
            io::Error::other(format!("cannot attach the disk by NBD, nor by FUSE: {error}"))
        })?;
        let words = ["losetup", "--find", "--show", "--sector-size", "4096", "--direct-io=on"];
        let path = PathBuf::from(tool::run(&words, &dir.join(fuse::FILE_NAME), 0)?);
        // The kernel can fall back in silence, and would then fill a failed read with zeros.
        if attribute(&path, "loop/dio").as_deref() != Some("1") {
            return Err(io::Error::other("the kernel's loop driver refuses direct I/O on FUSE"));
        }
        Ok(Self::Loop { path, _session: session })
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let how = if matches!(self, Self::Nbd { .. }) { "NBD" } else { "FUSE" };
        write!(f, "{} ({how})", self.path().display())
    }
}

/// Undoes whatever an attachment at this site has left, at whichever step it died.
pub fn clear_remains(site: &Site) -> io::Result<()> {
    // The users of a dead mount may be on their way out.
    let deadline = Instant::now() + Duration::from_secs(3);
    let (note, fuse_dir) = (site.private.join(NBD_NOTE), site.private.join(FUSE_DIR));
    // Someone may have freed the device and given it to another.
    if let Some((device, pid)) = fs::read_to_string(&note).unwrap_or_default().split_once(' ')
        && attribute(device.as_ref(), "pid").as_deref() == Some(pid)
    {
        // This comes first: only it fails the requests that the dead server never answered, and
        // an unmount would wait for those.
        disconnect_nbd(device.as_ref())?;
        site.unmount(device.as_ref(), deadline)?;
    }
    for entry in fs::read_dir("/sys/block")?.flatten() {
        let backing = fs::read_to_string(entry.path().join("loop/backing_file"));
        if backing.is_ok_and(|file| Path::new(&file).starts_with(&fuse_dir)) {
            let device = Path::new("/dev").join(entry.file_name());
            site.unmount(&device, deadline)?;
            detach_loop(&device)?;
        }
    }
    _ = unmount(&fuse_dir, UnmountFlags::DETACH);
    _ = [fs::remove_dir(fuse_dir), fs::remove_file(note)];
    _ = fs::remove_file(site.private.join(NBD_SOCKET));
    Ok(())
}

fn attribute(device: &Path, name: &str) -> Option<String> {
    let file = Path::new("/sys/block").join(device.file_name()?).join(name);
    fs::read_to_string(file).ok().map(|text| text.trim().to_owned())
}

fn disconnect_nbd(device: &Path) -> io::Result<()> {
    tool::run(&["nbd-client", "-d"], device, 0).map(drop)
}

fn detach_loop(device: &Path) -> io::Result<()> {
    tool::run(&["losetup", "--detach"], device, 0).map(drop)
}
