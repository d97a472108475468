//! What a replica puts into the records of its log.
//!
//! A record is a run of postcard-encoded entries. From format 2 on it may instead be a zero byte,
//! with which no entry begins, and a pedigree. Entries merge in any order, and the last pedigree
//! holds.

use rexkv_net::frame::{decode, encode};
use rexkv_proto::message::Entry;
use rexkv_proto::revival::Pedigree;
use rexkv_proto::table::Table;

/// The log format that has pedigrees. A log without them keeps format 1, which every release reads.
pub(crate) const PEDIGREE_FORMAT: u16 = 2;

/// Calls `visit` with each entry of one record.
pub fn decode_record(mut record: &[u8], mut visit: impl FnMut(Entry)) -> Result<(), String> {
    while !record.is_empty() {
        let (entry, rest) = postcard::take_from_bytes(record).map_err(|error| error.to_string())?;
        visit(entry);
        record = rest;
    }
    Ok(())
}

pub(crate) fn encode_pedigree(pedigree: Pedigree) -> Vec<u8> {
    let mut record = vec![0];
    encode(&pedigree, &mut record);
    record
}

pub(crate) fn replay(
    record: &[u8],
    table: &mut Table,
    pedigree: &mut Pedigree,
) -> Result<(), String> {
    let [0, encoded @ ..] = record else {
        return decode_record(record, |entry| _ = table.merge(entry));
    };
    *pedigree = decode(encoded).map_err(|error| error.to_string())?;
    Ok(())
}
