//! The digest of a file or a directory tree, streamed.
//!
//! It is SHA-256 over the salt and then each entry, depth first, with names in byte order:
//!
//! ```text
//! kind: 1 byte | length of path: u64 BE | path below the root | SHA-256 of the content or link text
//! ```
//!
//! Kinds are `d`irectory, `f`ile, e`x`ecutable file, `l`ink and `o`ther. Times, owners and other
//! permission bits do not count, so a faithful copy has the same digest. A block device counts as
//! a file if it is the root.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{Context, SHA256};
use rexkv_files::{in_file, sync_parent};
use walkdir::{DirEntry, WalkDir};

/// A writer that pauses for less than this is noticed, however small the tree.
const QUIET_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// All that is read is forced to the disk, so that a power cut cannot take back what is about
    /// to be committed.
    Commit,
    Confirm,
    Check,
}

#[derive(PartialEq, Eq)]
struct Reading {
    digest: [u8; 32],
    /// A hash of the entries' inodes and times of change, which show a change that was undone.
    stamps: u64,
    last_change: Duration,
}

pub async fn digest(root: PathBuf, salt: [u8; 16]) -> io::Result<[u8; 32]> {
    let reading = tokio::task::spawn_blocking(move || read_tree(&root, salt, Pass::Check));
    Ok(reading.await??.digest)
}

/// The digest of a tree that is on the disk and at rest, or `None` if it is changing. It is read
/// twice, because writes to a device or through a mapping need not move any time.
pub async fn settled_digest(root: PathBuf, salt: [u8; 16]) -> io::Result<Option<[u8; 32]>> {
    fs::metadata(&root).map_err(|error| in_file("read", &root, &error))?;
    let compare = move || -> io::Result<_> {
        let first = read_tree(&root, salt, Pass::Commit)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        std::thread::sleep(QUIET_TIME.saturating_sub(now.saturating_sub(first.last_change)));
        Ok((read_tree(&root, salt, Pass::Confirm)? == first).then_some(first.digest))
    };
    match tokio::task::spawn_blocking(compare).await? {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result,
    }
}

fn read_tree(root: &Path, salt: [u8; 16], pass: Pass) -> io::Result<Reading> {
    let sync = pass == Pass::Commit;
    let (mut stamps, mut last_change) = (DefaultHasher::new(), Duration::ZERO);
    // The root itself may be a link; links below it are not followed.
    let root = fs::canonicalize(root).map_err(|error| in_file("read", root, &error))?;
    let mut hash = Context::new(&SHA256);
    hash.update(&salt);
    for entry in WalkDir::new(&root).sort_by_file_name() {
        let entry = entry?;
        let leaves = |target: PathBuf| !target.starts_with(&root);
        if pass != Pass::Confirm
            && entry.path_is_symlink()
            && fs::canonicalize(entry.path()).is_ok_and(leaves)
        {
            note!(
                "warning: {} links out of the tree, to content that is not guarded",
                entry.path().display()
            );
        }
        let found = entry.metadata()?;
        let mut content = Context::new(&SHA256);
        let kind =
            read(&entry, &mut content, sync).map_err(|e| in_file("read", entry.path(), &e))?;
        if kind != b'o' {
            let changed = Duration::new(found.ctime().max(0) as u64, found.ctime_nsec() as u32);
            (found.ino(), changed).hash(&mut stamps);
            last_change = last_change.max(changed);
        }
        let path = entry.path().strip_prefix(&root).map_err(io::Error::other)?;
        let path = path.as_os_str().as_encoded_bytes();
        for part in
            [&[kind][..], &(path.len() as u64).to_be_bytes(), path, content.finish().as_ref()]
        {
            hash.update(part);
        }
    }
    if sync {
        sync_parent(&root).or_else(cannot_sync)?;
    }
    let digest = hash.finish().as_ref().try_into().map_err(io::Error::other)?;
    Ok(Reading { digest, stamps: stamps.finish(), last_change })
}

fn read(entry: &DirEntry, content: &mut Context, sync: bool) -> io::Result<u8> {
    let kind = entry.file_type();
    if kind.is_symlink() {
        content.update(fs::read_link(entry.path())?.as_os_str().as_encoded_bytes());
        return Ok(b'l');
    }
    let is_root = entry.depth() == 0;
    if !(kind.is_file() || kind.is_dir() || (is_root && kind.is_block_device())) {
        let unreadable = io::Error::other("it is not a file, a directory or a block device");
        return if is_root { Err(unreadable) } else { Ok(b'o') };
    }
    let mut file = File::open(entry.path())?;
    if sync {
        file.sync_all().or_else(cannot_sync)?;
    }
    if kind.is_dir() {
        return Ok(b'd');
    }
    let mut buffer = [0; 64 << 10];
    while let length @ 1.. = file.read(&mut buffer)? {
        content.update(&buffer[..length]);
    }
    Ok(if file.metadata()?.permissions().mode() & 0o100 == 0 { b'f' } else { b'x' })
}

/// Read-only and virtual file systems have nothing to sync.
fn cannot_sync(error: io::Error) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, ReadOnlyFilesystem, Unsupported};
    if matches!(error.kind(), InvalidInput | ReadOnlyFilesystem | Unsupported) {
        Ok(())
    } else {
        Err(error)
    }
}
