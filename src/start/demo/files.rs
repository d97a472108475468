//! The files that the demo stores and reads back.

use std::fs;
use std::path::Path;

use futures_util::{StreamExt, TryStreamExt, stream};
use rexkv_client::{Client, MAX_VALUE_BYTES};
use rexkv_files::in_file;
use rexkv_net::config::Bytes;
use rexkv_proto::table::KEY_OVERHEAD_BYTES;
use walkdir::{DirEntry, WalkDir};

use crate::failure::Failure;

/// Each replica and this process hold a copy, and all of them run on one machine.
const MOST_BYTES: usize = 768 << 20;
const IN_FLIGHT: usize = 16;

#[derive(Debug)]
pub struct Files(Vec<(String, Vec<u8>)>);

impl Files {
    pub fn samples() -> Self {
        let mut random = fastrand::Rng::new();
        let sizes = [0, 1, 1 << 20].into_iter().chain((3..1000).map(|n| n * 4));
        let files = sizes.enumerate().map(|(index, size)| {
            let mut bytes = vec![0; size];
            random.fill(&mut bytes);
            (format!("sample {index}"), bytes)
        });
        Self(files.collect())
    }

    pub fn read(root: &Path) -> Result<Self, Failure> {
        let (mut files, mut total) = (Vec::new(), 0);
        let walk = WalkDir::new(root).sort_by_file_name().into_iter();
        for entry in walk.filter_entry(|entry| !is_cache(entry)) {
            let entry = entry.map_err(Failure::usage)?;
            let path = entry.path();
            if path.is_file() {
                let unreadable = |error| Failure::usage(in_file("read", path, &error));
                total +=
                    fs::metadata(path).map_err(unreadable)?.len() as usize + 2 * KEY_OVERHEAD_BYTES;
                if total > MOST_BYTES {
                    let (root, most) = (root.display(), Bytes(MOST_BYTES));
                    return Err(Failure::usage(format!(
                        "{root} holds more than the demo's {most}"
                    )));
                }
                files.push((path.display().to_string(), fs::read(path).map_err(unreadable)?));
            } else if !entry.file_type().is_dir() {
                note!("Skipping {}, which is not a file.", path.display());
            }
        }
        if files.is_empty() {
            return Err(Failure::usage(format!("{} holds no file", root.display())));
        }
        Ok(Self(files))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, bytes)| bytes.len()).sum()
    }

    pub async fn store(&self, client: &Client) -> Result<(), Failure> {
        let puts = stream::iter(self.pieces()).map(|(_, key, bytes)| client.put(key, bytes));
        Ok(puts.buffer_unordered(IN_FLIGHT).try_collect().await?)
    }

    pub async fn verify(&self, client: &Client) -> Result<(), Failure> {
        let checks = stream::iter(self.pieces()).map(async |(name, key, bytes)| {
            match client.get(key).await? {
                Some(found) if found == bytes => Ok(()),
                Some(_) => Err(Failure::refused(format!("MISMATCH: {name} came back changed"))),
                None => Err(Failure::refused(format!("MISMATCH: {name} is gone"))),
            }
        });
        checks.buffer_unordered(IN_FLIGHT).try_collect().await
    }

    /// Each file's name, with a key and bytes for each value that it takes.
    fn pieces(&self) -> impl Iterator<Item = (&str, String, &[u8])> {
        self.0.iter().enumerate().flat_map(|(index, (name, bytes))| {
            let pieces = bytes.chunks(MAX_VALUE_BYTES).chain(bytes.is_empty().then_some(&[][..]));
            pieces
                .enumerate()
                .map(move |(piece, bytes)| (&**name, format!("file/{index}/{piece}"), bytes))
        })
    }
}

/// A build directory such as Cargo's `target`, which says that it can be regenerated.
fn is_cache(entry: &DirEntry) -> bool {
    let tagged = entry.depth() > 0 && entry.path().join("CACHEDIR.TAG").is_file();
    if tagged {
        note!("Skipping {}, which is marked as a cache.", entry.path().display());
    }
    tagged
}

#[cfg(test)]
mod tests {
    use rexkv_testing::TestCluster;

    use super::*;

    #[tokio::test]
    async fn a_changed_or_lost_file_fails_the_demo() {
        let cluster = TestCluster::start();
        let client = Client::connect(cluster.client_config()).await.unwrap();
        let files = Files(vec![("a".into(), b"one".to_vec()), ("b".into(), Vec::new())]);
        files.store(&client).await.unwrap();
        files.verify(&client).await.unwrap();

        client.put("file/0/0", "onE").await.unwrap();
        assert!(format!("{:?}", files.verify(&client).await).contains("a came back changed"));
        files.store(&client).await.unwrap();
        client.delete("file/1/0").await.unwrap();
        assert!(format!("{:?}", files.verify(&client).await).contains("b is gone"));
    }
}
