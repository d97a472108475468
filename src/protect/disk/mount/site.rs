//! A mount point, and the private directory that goes with it.
//!
//! The directory's name follows from the mount point, and a running `disk mount` holds its lock.
//! So whoever gets the lock knows that what it finds there is left from a crash.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use rexkv_files::in_file;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::tool;

const PRIVATE_DIRS: &str = "/run/rexkv-disk";

pub struct Site {
    /// The mount point, in canonical form.
    pub dir: PathBuf,
    pub private: PathBuf,
    _lock: File,
}

/// The directory that a mount hides.
pub struct BareDir(io::Result<File>);

impl Site {
    pub fn claim(dir: &Path, file: &Path) -> io::Result<Self> {
        let made = fs::create_dir_all(dir).and_then(|()| dir.canonicalize());
        let dir = made.map_err(|error| in_file("mount on", dir, &error))?;
        let shown = dir.display();
        if file.canonicalize()?.starts_with(&dir) {
            return Err(io::Error::other(format!("a mount on {shown} would hide its own file")));
        }
        let name = hex::encode(&digest(&SHA256, dir.as_os_str().as_encoded_bytes()).as_ref()[..8]);
        let private = Path::new(PRIVATE_DIRS).join(name);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&private);
        let lock = made.and_then(|()| File::open(&private));
        let lock = lock.map_err(|error| in_file("create", &private, &error))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { dir, private, _lock: lock }),
            Err(TryLockError::Error(error)) => Err(in_file("lock", &private, &error)),
            Err(TryLockError::WouldBlock) => {
                Err(io::Error::other(format!("another `rexkv disk mount` is running on {shown}")))
            }
        }
    }

    /// Only while nothing of ours is mounted.
    pub fn bare_dir(&self) -> BareDir {
        BareDir(File::open(&self.dir))
    }

    fn is_mounted_from(&self, device: &Path) -> bool {
        let (dir, device) = (self.dir.metadata(), device.metadata());
        dir.is_ok_and(|dir| device.is_ok_and(|device| dir.dev() == device.rdev()))
    }

    /// Unmounts `device`, and nothing else. Programs that use it have until `deadline` to stop.
    pub fn unmount(&self, device: &Path, deadline: Instant) -> io::Result<()> {
        let (shown, mut warned) = (self.dir.display(), false);
        while self.is_mounted_from(device) {
            let Err(error) = tool::run(&["umount"], &self.dir, 0) else { break };
            if Instant::now() >= deadline {
                // It stays mounted, so that they get errors and not the bare directory below.
                _ = tool::run(&["sync", "--file-system"], &self.dir, 0);
                return Err(io::Error::other(format!(
                    "{error}\n  {shown} stays mounted, with no disk behind it; stop the programs \
                     that use it, and `rexkv disk mount` will clean up"
                )));
            }
            if !std::mem::replace(&mut warned, true) {
                tracing::warn!("waiting for the programs that use {shown} to stop");
            }
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    }
}

impl BareDir {
    /// After a crash or a refusal, a program must not find an empty directory and start afresh in
    /// it, in plaintext. Not every file system has the flag.
    pub fn set_immutable(&self, immutable: bool) {
        let Ok(dir) = &self.0 else { return };
        _ = ioctl_getflags(dir).and_then(|mut flags| {
            flags.set(IFlags::IMMUTABLE, immutable);
            ioctl_setflags(dir, flags)
        });
    }
}

impl Drop for Site {
    /// This fails if anything is left for the next start to find.
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.private);
    }
}
