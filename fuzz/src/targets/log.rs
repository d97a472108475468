//! A log that is refused is left as it was. One that opens takes a record, and opens again.

use std::fs;

use rexkv_net::frame::encode;
use rexkv_proto::table::Table;
use rexkv_replica::decode_record;
use rexkv_replica::log::{Directory, Log, LogError};

use super::envelope::{input, parse, seal, secret};
use super::wire::entries;

const MAGIC: &[u8; 8] = b"rexkvlog";
const REPLICA: u8 = 1;
/// Not a kind of frame: in an input it begins the next segment.
const NEXT_SEGMENT: u8 = 0;

pub fn run(input: &[u8]) -> bool {
    let Some((harm, frames)) = parse(input) else { return false };
    let segments = frames.split(|&(kind, _)| kind == NEXT_SEGMENT).take(3);
    let mut files: Vec<_> = segments.map(|frames| seal(MAGIC, REPLICA, frames)).collect();
    harm.apply(files.last_mut().expect("a split gives at least one part"));
    let folder = tempfile::tempdir().unwrap();
    let path = |index: usize| folder.path().join(format!("{:010}.log", index + 1));
    files.iter().enumerate().for_each(|(index, file)| fs::write(path(index), file).unwrap());

    let directory = Directory::lock(folder.path()).unwrap();
    let (mut log, mut records) = match open(&directory) {
        Ok(opened) => opened,
        Err(error) => {
            assert!(error.is_damage() || matches!(error, LogError::NewerFormat { .. }), "{error}");
            for (index, file) in files.iter().enumerate() {
                assert_eq!(&fs::read(path(index)).unwrap(), file, "a refused log was changed");
            }
            return false;
        }
    };
    log.append(&record()).and_then(|()| log.sync()).unwrap();
    records.push(record());
    records.sort();
    let (log, again) = open(&directory).unwrap();
    assert_eq!((log.torn_bytes(), again), (0, records));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let start = |number: u64| [&number.to_le_bytes()[..], &[9; 16], b"genesis"].concat();
    let (first, second, record) = (start(1), start(2), record());
    let (first, second, record) = ((1, &first[..]), (1, &second[..]), (2, &record[..]));
    let sealed = seal(MAGIC, REPLICA, &[second]);
    let continued = (4, &sealed[sealed.len() - 17..][..16]);
    let (complete, next) = ((3, &[][..]), (NEXT_SEGMENT, &[][..]));
    vec![
        input(&[first, record, complete, record]),
        input(&[first, complete, record, next, second]),
        input(&[first, complete, record, continued, next, second, record]),
        input(&[first, complete, continued, next, second, record, complete]),
    ]
}

fn record() -> Vec<u8> {
    let mut record = Vec::new();
    entries().iter().for_each(|entry| encode(entry, &mut record));
    record
}

/// Replays the log as a replica does. The records are sorted, since their order means nothing.
fn open(directory: &Directory) -> Result<(Log, Vec<Vec<u8>>), LogError> {
    let (mut table, mut records) = (Table::new(0), Vec::new());
    let log = Log::open(directory, &secret(), REPLICA, |_, record| {
        records.push(record.to_vec());
        decode_record(record, |entry| _ = table.merge(entry))
    })?;
    records.sort();
    Ok((log.expect("the directory holds a segment"), records))
}
