//! The thread between a replica and its sealed log.
//!
//! Records merge in any order, which is why a compaction can copy the table piece by piece while
//! new changes go into the same segment.

use std::sync::Arc;
use std::thread;

use rexkv_net::frame::encode;
use rexkv_proto::Key;
use rexkv_proto::message::{BATCH_BYTES, BATCH_ITEMS, Entry};
use rexkv_proto::replica::{Changes, Position, Start};
use rexkv_proto::revival::Pedigree;
use rexkv_proto::table::{KEY_OVERHEAD_BYTES, Usage};

use crate::error::ServerError;
use crate::log::{Log, LogError};
use crate::node::{Node, Stage};
use crate::record::{PEDIGREE_FORMAT, encode_pedigree, replay};
use crate::storage::Storage;

/// A compaction begins at 1.75 times the live data and copies 8 bytes for each that clients add, so
/// the old and the new segment together stay below 1.75 + 1 + 1/8 times.
const COMPACT_AT_PERCENT: u64 = 175;
const COPY_PACE: usize = 8;
/// A log below this size is not worth compacting.
const SMALL_LOG_BYTES: u64 = 1 << 20;
/// What an entry takes in the log, beyond its key and value.
const ENTRY_BYTES: usize = 32;

/// A log, and in `hybrid` mode the pedigree that it holds.
type Opened = (Log, Option<Pedigree>);

struct Writer<'a> {
    node: &'a Node,
    storage: &'a Storage,
    log: Log,
    /// While compacting, the last key that has been copied.
    cursor: Option<Key>,
    /// The last that the log was given. The replica's own may vouch for entries that it was not.
    pedigree: Option<Pedigree>,
}

/// Reads the log, if there is one, and starts the thread.
pub(crate) fn start(node: &Arc<Node>) -> Result<(), ServerError> {
    let Some(storage) = &node.storage else { return Ok(()) };
    let (mut table, mut pedigree) = (node.empty_table(), Pedigree::default());
    let replay = |record: &[u8]| replay(record, &mut table, &mut pedigree);
    let log = match Log::open(&storage.directory, &storage.secret, node.id.into(), replay) {
        Ok(log) => log,
        Err(error) if error.is_damage() => {
            let header = Log::header_in(&storage.directory, &storage.secret, node.id.into());
            let remains = header.map(|header| Box::new((header, table)));
            *node.stage() =
                Stage::Damaged { cause: error.to_string(), is_mix_up: error.is_mix_up(), remains };
            return spawn(node, None);
        }
        Err(error) => return Err(node.config.error(&error).passing_if(error.can_pass()).into()),
    };
    let Some(log) = log else { return spawn(node, None) };
    let charter = node.endpoint.recognise(log.header(), false);
    match charter.and_then(|charter| node.endpoint.join(&charter).map(|()| charter)) {
        Ok(charter) => {
            if log.torn_bytes() > 0 {
                tracing::info!("dropped {} unfinished bytes at the log's end", log.torn_bytes());
            }
            storage.set_disk_bytes(log.disk_bytes());
            *node.stage() = node.running(&charter, table, pedigree, Start::Restart);
            let is_hybrid = charter.layout().mode().reviver().is_some();
            spawn(node, Some((log, is_hybrid.then_some(pedigree))))
        }
        Err(error) => {
            *node.stage() = Stage::Damaged {
                cause: format!("its log cannot be used: {error}"),
                is_mix_up: true,
                remains: None,
            };
            spawn(node, None)
        }
    }
}

fn spawn(node: &Arc<Node>, log: Option<Opened>) -> Result<(), ServerError> {
    let shared = node.clone();
    let thread = thread::Builder::new().name("disk".into()).spawn(move || {
        let Some(storage) = &shared.storage else { return };
        storage.attach_thread();
        if let Err(error) = run(&shared, storage, log) {
            storage.fail(error);
        }
    });
    thread.map(drop).map_err(|error| {
        node.config.error(format!("no disk thread: {error}")).passing_if(true).into()
    })
}

fn run(node: &Node, storage: &Storage, log: Option<Opened>) -> Result<(), LogError> {
    let Some((log, pedigree)) =
        log.map_or_else(|| create_log(node, storage), |log| Ok(Some(log)))?
    else {
        return Ok(());
    };
    let mut writer = Writer { node, storage, log, cursor: None, pedigree };
    writer.report_durable(Position::START);
    while !storage.is_stopping() {
        if !writer.step()? {
            thread::park();
        }
    }
    Ok(())
}

/// Waits for genesis or for the end of a refill, and writes the whole table as a new log. A
/// `hybrid` replica needs its log sooner, for the claims that it acknowledges while it recovers.
fn create_log(node: &Node, storage: &Storage) -> Result<Option<Opened>, LogError> {
    let ready = || {
        node.with_replica(|r| {
            (r.is_active() || r.pedigree().is_some()) && r.setup().layout.has_disk(node.id)
        })
    };
    while ready() != Some(true) {
        if storage.is_stopping() {
            return Ok(None);
        }
        thread::park();
    }
    let charter = node.endpoint.charter().expect("a running replica has joined");
    let pedigree = node.with_replica(|replica| replica.pedigree()).flatten();
    let (mut cursor, mut more) = (None, true);
    let records = std::iter::from_fn(|| {
        let mut record = Vec::new();
        more = more.then(|| copy_range(node, &mut cursor, &mut record))?;
        Some(record)
    });
    let (records, format) =
        (records.chain(pedigree.map(encode_pedigree)), pedigree.map_or(1, |_| PEDIGREE_FORMAT));
    let Storage { directory, secret, .. } = storage;
    let log = Log::create_in_format(
        format,
        directory,
        secret,
        node.id.into(),
        charter.record(),
        records,
    )?;
    Ok(Some((log, pedigree)))
}

/// Encodes the next range of the table into `record`, and returns whether more follow.
fn copy_range(node: &Node, cursor: &mut Option<Key>, record: &mut Vec<u8>) -> bool {
    let range = node.with_replica(|replica| replica.table().range(cursor.as_ref(), BATCH_ITEMS));
    let (entries, more) = range.expect("a replica with a log keeps running");
    entries.iter().for_each(|entry| encode(entry, record));
    *cursor = entries.last().map(|entry| entry.key.clone());
    more
}

impl Writer<'_> {
    /// One group commit and one slice of compaction. Returns whether there was anything to do.
    fn step(&mut self) -> Result<bool, LogError> {
        let polled = self.node.with_replica(|r| (r.poll_journal(), r.table().usage()));
        let (changes, usage) = polled.expect("a replica with a log keeps running");
        let mut written = 0;
        if let Some(Changes { entries, pedigree, position }) = changes {
            written = self.append(&entries)?;
            self.pedigree = pedigree.or(self.pedigree);
            pedigree.map_or(Ok(()), |pedigree| self.log.append(&encode_pedigree(pedigree)))?;
            self.log.sync()?;
            self.report_durable(position);
        }
        let limit = (live_bytes(usage) * COMPACT_AT_PERCENT / 100).max(SMALL_LOG_BYTES);
        if !self.log.is_compacting() && self.log.disk_bytes() > limit {
            self.log.begin_compaction()?;
        }
        let compacting = self.log.is_compacting();
        if compacting {
            self.compact(written * COPY_PACE)?;
        }
        Ok(written > 0 || compacting)
    }

    fn append(&mut self, entries: &[Entry]) -> Result<usize, LogError> {
        let (mut record, mut written) = (Vec::new(), 0);
        for (index, entry) in entries.iter().enumerate() {
            encode(entry, &mut record);
            if record.len() >= BATCH_BYTES || index + 1 == entries.len() {
                self.log.append(&record)?;
                written += record.len();
                record.clear();
            }
        }
        Ok(written)
    }

    /// Copies at least one range, and at least `quota` bytes.
    fn compact(&mut self, quota: usize) -> Result<(), LogError> {
        let (mut record, mut copied) = (Vec::new(), 0);
        while copied <= quota {
            record.clear();
            let more = copy_range(self.node, &mut self.cursor, &mut record);
            self.log.append(&record)?;
            copied += record.len();
            if !more {
                self.cursor = None;
                self.pedigree
                    .map_or(Ok(()), |pedigree| self.log.append(&encode_pedigree(pedigree)))?;
                self.log.finish_compaction()?;
                break;
            }
        }
        self.storage.set_disk_bytes(self.log.disk_bytes());
        Ok(())
    }

    fn report_durable(&self, position: Position) {
        self.storage.set_disk_bytes(self.log.disk_bytes());
        self.node.with_replica(|replica| replica.handle_durable(position));
        self.storage.synced.notify_waiters();
    }
}

/// About what a compacted log of this table takes. A key that holds only a promise is the worst
/// case, and takes less than 1.75 times this, so a fresh log never asks to be compacted again.
fn live_bytes(usage: Usage) -> u64 {
    (usage.bytes - (usage.keys + usage.tombstones) * (KEY_OVERHEAD_BYTES - ENTRY_BYTES)) as u64
}
