//! Runs operations on the cluster, and words their results as Redis does.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use rexkv_client::{Client, Error, ErrorKind, Expect, MAX_KEY_BYTES};
use rexkv_proto::Access;

use crate::cursors::Cursors;
use crate::failure::Failure;
use crate::glob::Glob;
use crate::operation::{Condition, NOT_AN_INTEGER, OnKey, Report, Scan, Wide};
use crate::resp::Reply;

/// How many values one connection fetches at a time. Each may turn out to be 16 MiB.
pub(crate) const FETCHES: usize = 16;
/// `MGET` and `KEYS` are gathered whole, so that a failure half-way can still be an error.
const LARGEST_REPLY_BYTES: usize = 64 << 20;
const PAGE_KEYS: usize = 1024;
const PROBE_TIME: Duration = Duration::from_millis(800);

#[derive(Debug)]
pub(crate) struct Store {
    client: Client,
    access: Access,
    cursors: Mutex<Cursors>,
}

impl Store {
    pub fn new(client: Client, access: Access) -> Self {
        Self { client, access, cursors: Mutex::default() }
    }

    /// The replicas enforce the same. Checking first keeps a command of several keys from being
    /// refused half-way.
    pub fn check(&self, key: &[u8], writes: bool) -> Result<(), Failure> {
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Err(Failure::Invalid(format!(
                "ERR a key must be 1 to {MAX_KEY_BYTES} bytes long, and this one is {}",
                key.len()
            )));
        }
        let allowed = key.starts_with(&self.access.prefix) && (self.access.may_write || !writes);
        if allowed { Ok(()) } else { Err(self.denial()) }
    }

    /// Whether a quorum answers. A list needs as many replicas as a write, and changes nothing.
    pub async fn probe(&self) -> Result<(), Error> {
        self.client.with_timeout(PROBE_TIME).list(&self.access.prefix, None, 1).await.map(drop)
    }

    pub async fn on_key(&self, key: &[u8], operation: OnKey) -> Result<Reply, Failure> {
        let client = &self.client;
        Ok(match operation {
            OnKey::Get => client.get(key).await?.into(),
            OnKey::Exists => Reply::Integer(self.exists(key).await?.into()),
            OnKey::Length => Reply::count(client.get(key).await?.map_or(0, |value| value.len())),
            OnKey::Type => Reply::Status(if self.exists(key).await? { "string" } else { "none" }),
            OnKey::Ttl => Reply::Integer(if self.exists(key).await? { -1 } else { -2 }),
            OnKey::Put(value) => client.put(key, value).await.map(|()| Reply::OK)?,
            OnKey::PutIf(value, condition, report) => {
                let expect = match &condition {
                    Condition::Always => Expect::Anything,
                    Condition::Absent => Expect::Absent,
                    Condition::Present => Expect::Present,
                    Condition::Equal(expected) => Expect::Value(expected),
                };
                let swap = client.put_if(key, value, expect).await?;
                match report {
                    Report::OkOrNil if swap.applied => Reply::OK,
                    Report::OkOrNil => Reply::Nil,
                    Report::OneOrZero => Reply::Integer(swap.applied.into()),
                    Report::Previous => swap.previous.into(),
                }
            }
            OnKey::Delete => Reply::Integer(self.take(key).await?.is_some().into()),
            OnKey::Take => self.take(key).await?.into(),
            OnKey::Add(amount) => {
                Reply::Integer(client.increment(key, amount).await.map_err(|error| {
                    match error.kind() {
                        ErrorKind::NotANumber => Failure::invalid(NOT_AN_INTEGER),
                        ErrorKind::Overflow => {
                            Failure::invalid("ERR increment or decrement would overflow")
                        }
                        _ => error.into(),
                    }
                })?)
            }
            OnKey::Append(tail) => Reply::count(client.append(key, tail).await.map_err(
                |error| match error.kind() {
                    ErrorKind::InvalidInput => {
                        Failure::invalid("ERR string exceeds maximum allowed size (16 MiB)")
                    }
                    _ => error.into(),
                },
            )?),
        })
    }

    pub async fn wide(&self, operation: Wide) -> Result<Reply, Failure> {
        let mut gathered = Gathered::default();
        let mut count = 0;
        match operation {
            Wide::Get(keys) => {
                for keys in keys.chunks(FETCHES) {
                    let values = try_join_all(keys.iter().map(|key| self.client.get(key))).await?;
                    values.into_iter().try_for_each(|value| gathered.push(value.into()))?;
                }
                Ok(Reply::Array(gathered.items))
            }
            Wide::Exists(keys) => {
                for keys in keys.chunks(FETCHES) {
                    let found = try_join_all(keys.iter().map(|key| self.exists(key))).await?;
                    count += found.into_iter().filter(|&found| found).count();
                }
                Ok(Reply::count(count))
            }
            Wide::Delete(keys) => self.delete_all(&keys).await.map(Reply::count),
            Wide::Scan(scan) => self.scan(scan).await,
            Wide::Keys(pattern) => {
                self.walk(&pattern, |key| gathered.push(Reply::bulk(key))).await?;
                Ok(Reply::Array(gathered.items))
            }
            Wide::Count => {
                let tally = |_| {
                    count += 1;
                    Ok(())
                };
                self.walk(&Glob::default(), tally).await?;
                Ok(Reply::count(count))
            }
        }
    }

    async fn exists(&self, key: &[u8]) -> Result<bool, Error> {
        Ok(self.client.get(key).await?.is_some())
    }

    /// A conditional update, so that of several callers exactly one gets the value. It reads
    /// first, because an update would leave a tombstone even for a key that never existed.
    async fn take(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        if !self.exists(key).await? {
            return Ok(None);
        }
        Ok(self.client.delete_if(key, Expect::Present).await?.previous)
    }

    async fn delete_all(&self, keys: &[Bytes]) -> Result<usize, Failure> {
        let mut deleted = 0;
        for keys in keys.chunks(FETCHES) {
            let mut errors = Vec::new();
            for result in join_all(keys.iter().map(|key| self.take(key))).await {
                match result {
                    Ok(value) => deleted += usize::from(value.is_some()),
                    Err(error) => errors.push(error),
                }
            }
            let in_doubt = |error: &Error| error.kind() == ErrorKind::OutcomeUnknown;
            let Some(worst) = errors.into_iter().max_by_key(in_doubt) else { continue };
            // "Not applied" would be untrue of the command once any of its keys is gone.
            return Err(match deleted {
                0 => worst.into(),
                _ => Failure::Unknown(format!("{deleted} of the keys were deleted; then: {worst}")),
            });
        }
        Ok(deleted)
    }

    async fn scan(&self, scan: Scan) -> Result<Reply, Failure> {
        let forgotten = || {
            Failure::invalid(
                "ERR invalid cursor: it has expired or is from another gateway; start again from 0",
            )
        };
        let after = match scan.cursor {
            0 => None,
            cursor => Some(self.cursors().position(cursor).ok_or_else(forgotten)?),
        };
        let (prefix, limit) = (self.range(&scan.pattern)?, scan.count.min(PAGE_KEYS));
        let page = self.client.list(prefix, after.as_deref(), limit).await?;
        let cursor = page.next.map_or(0, |position| self.cursors().issue(position));
        let wanted = |key: &Vec<u8>| scan.wants_strings && scan.pattern.matches(key);
        let keys = page.keys.into_iter().filter(wanted).map(Reply::bulk).collect();
        Ok(Reply::Array(vec![Reply::bulk(cursor.to_string()), Reply::Array(keys)]))
    }

    async fn walk(
        &self,
        pattern: &Glob,
        mut visit: impl FnMut(Vec<u8>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (prefix, mut after) = (self.range(pattern)?, None);
        loop {
            let page = self.client.list(&prefix, after.as_deref(), PAGE_KEYS).await?;
            page.keys.into_iter().filter(|key| pattern.matches(key)).try_for_each(&mut visit)?;
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// The narrowest prefix that covers the matches within the certificate's keys. A pattern that
    /// lies wholly outside them is refused, since "no keys" might be untrue.
    fn range(&self, pattern: &Glob) -> Result<Vec<u8>, Failure> {
        match (pattern.prefix(), &self.access.prefix) {
            (wanted, own) if wanted.starts_with(own) => Ok(wanted),
            (wanted, own) if own.starts_with(&wanted) => Ok(own.clone()),
            _ => Err(self.denial()),
        }
    }

    fn denial(&self) -> Failure {
        let rights = if self.access.may_write { "read and write" } else { "only read" };
        let prefix = self.access.prefix.escape_ascii();
        Failure::Refused(format!(
            "the gateway's certificate may {rights} keys with the prefix \"{prefix}\""
        ))
    }

    fn cursors(&self) -> MutexGuard<'_, Cursors> {
        self.cursors.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
struct Gathered {
    items: Vec<Reply>,
    bytes: usize,
}

impl Gathered {
    fn push(&mut self, item: Reply) -> Result<(), Failure> {
        self.bytes += item.weight();
        if self.bytes > LARGEST_REPLY_BYTES {
            return Err(Failure::invalid("ERR the reply would pass 64 MiB; ask for fewer keys"));
        }
        self.items.push(item);
        Ok(())
    }
}
