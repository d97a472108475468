//! Runs operations on the cluster, and words their results as Redis does.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryFutureExt;
use futures_util::future::{join_all, try_join_all};
use rexkv_client::{Client, Error, Expect, MAX_KEY_BYTES};
use rexkv_proto::Access;

use crate::cursors::Cursors;
use crate::failure::Failure;
use crate::fetch::Fetch;
use crate::gather::Gathered;
use crate::glob::Glob;
use crate::memory::Account;
use crate::operation::{Condition, OnKey, Report, Scan, Wide};
use crate::resp::Reply;

const PAGE_KEYS: usize = 1024;
/// Such a key holds a volume's secret and root, behind the prefix of whichever client made it.
const VOLUME_MARK: &[u8] = b"rexkv-volume/";
const PROBE_TIME: Duration = Duration::from_millis(800);

#[derive(Debug)]
pub(crate) struct Store {
    client: Client,
    access: Access,
    timeout: Duration,
    cursors: Mutex<Cursors>,
}

impl Store {
    pub fn new(client: &Client, access: Access, timeout: Duration) -> Self {
        Self { client: client.with_timeout(timeout), access, timeout, cursors: Mutex::default() }
    }

    /// The replicas enforce the same, but for volumes. Checking first keeps a command of several
    /// keys from being refused half-way.
    pub fn check(&self, key: &[u8], writes: bool) -> Result<(), Failure> {
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Err(Failure::Invalid(format!(
                "ERR a key must be 1 to {MAX_KEY_BYTES} bytes long, and this one is {}",
                key.len()
            )));
        }
        if is_volume(key) {
            return Err(Failure::Refused("keys with \"rexkv-volume/\" belong to volumes".into()));
        }
        let allowed = key.starts_with(&self.access.prefix) && (self.access.may_write || !writes);
        if allowed { Ok(()) } else { Err(self.denial()) }
    }

    /// Whether a quorum answers. A list needs as many replicas as a write, and changes nothing.
    pub async fn probe(&self) -> Result<(), Error> {
        self.client.with_timeout(PROBE_TIME).list(&self.access.prefix, None, 1).await.map(drop)
    }

    pub async fn on_key(
        &self,
        account: &Account<'_>,
        key: &[u8],
        operation: OnKey,
    ) -> Result<Reply, Failure> {
        let fetch = self.fetch(account);
        if matches!(operation, OnKey::Take | OnKey::PutIf(_, _, Report::Previous)) {
            fetch.room_for_any_value().await?;
        }
        Ok(match operation {
            OnKey::Get => fetch.get(key).await?.into(),
            OnKey::Exists => Reply::Integer(fetch.length(key).await?.is_some().into()),
            OnKey::Length => Reply::count(fetch.length(key).await?.unwrap_or(0)),
            OnKey::Type => Reply::Status(fetch.length(key).await?.map_or("none", |_| "string")),
            OnKey::Ttl => Reply::Integer(fetch.length(key).await?.map_or(-2, |_| -1)),
            OnKey::Put(value) => self.client.put(key, value).await.map(|()| Reply::OK)?,
            OnKey::PutIf(value, condition, report) => {
                let expect = match &condition {
                    Condition::Always => Expect::Anything,
                    Condition::Absent => Expect::Absent,
                    Condition::Present => Expect::Present,
                    Condition::Equal(expected) => Expect::Value(expected),
                };
                let swap = fetch.put_if(key, &value, expect).await?;
                match report {
                    Report::OkOrNil if swap.applied => Reply::OK,
                    Report::OkOrNil => Reply::Nil,
                    Report::OneOrZero => Reply::Integer(swap.applied.into()),
                    Report::Previous => swap.previous.into(),
                }
            }
            OnKey::Delete => Reply::Integer(fetch.take(key).await?.is_some().into()),
            OnKey::Take => fetch.take(key).await?.into(),
            OnKey::Add(amount) => Reply::Integer(fetch.add(key, amount).await?),
            OnKey::Append(tail) => Reply::count(fetch.append(key, &tail).await?),
        })
    }

    pub async fn wide(&self, account: &Account<'_>, operation: Wide) -> Result<Reply, Failure> {
        let mut count = 0;
        match operation {
            Wide::Get(keys) => self.get_all(account, &keys).await,
            Wide::Exists(keys) => {
                let mut rest = &keys[..];
                while let Some(keys) = next_batch(&mut rest, account) {
                    let fetch = self.fetch(account);
                    let found = try_join_all(keys.iter().map(|key| fetch.length(key))).await?;
                    count += found.into_iter().flatten().count();
                }
                Ok(Reply::count(count))
            }
            Wide::Delete(keys) => self.delete_all(account, &keys).await.map(Reply::count),
            Wide::Scan(scan) => self.scan(account, scan).await,
            Wide::Keys(pattern) => {
                let mut gathered = Gathered::new(account);
                while !self
                    .walk(account, &pattern, |key| gathered.extend([Reply::bulk(key)]))
                    .await?
                {
                    gathered.start_again(&self.fetch(account)).await?;
                }
                Ok(gathered.finish())
            }
            Wide::Count => {
                let tally = |_| {
                    count += 1;
                    Ok(true)
                };
                self.walk(account, &Glob::default(), tally).await?;
                Ok(Reply::count(count))
            }
        }
    }

    fn fetch<'a>(&'a self, account: &'a Account<'a>) -> Fetch<'a> {
        Fetch::new(&self.client, account, self.timeout)
    }

    async fn get_all(&self, account: &Account<'_>, keys: &[Bytes]) -> Result<Reply, Failure> {
        let (mut gathered, mut rest) = (Gathered::new(account), keys);
        while let Some(batch) = next_batch(&mut rest, account) {
            let fetch = self.fetch(account);
            let values = try_join_all(batch.iter().map(|key| fetch.read(key))).await?;
            if !gathered.extend(values.into_iter().map(Reply::from))? {
                gathered.start_again(&fetch).await?;
                rest = keys;
            }
        }
        Ok(gathered.finish())
    }

    async fn delete_all(
        &self,
        account: &Account<'_>,
        mut rest: &[Bytes],
    ) -> Result<usize, Failure> {
        let mut deleted = 0;
        while let Some(keys) = next_batch(&mut rest, account) {
            let (fetch, mut failures) = (self.fetch(account), Vec::new());
            let deletes = keys.iter().map(|key| fetch.take(key).map_ok(|value| value.is_some()));
            for result in join_all(deletes).await {
                match result {
                    Ok(existed) => deleted += usize::from(existed),
                    Err(failure) => failures.push(failure),
                }
            }
            let in_doubt = |failure: &Failure| matches!(failure, Failure::Unknown(_));
            let Some(worst) = failures.into_iter().max_by_key(in_doubt) else { continue };
            // "Not applied" would be untrue of the command once any of its keys is gone.
            return Err(match deleted {
                0 => worst,
                _ => Failure::Unknown(format!(
                    "{deleted} of the keys were deleted; then: {}",
                    worst.text()
                )),
            });
        }
        Ok(deleted)
    }

    async fn scan(&self, account: &Account<'_>, scan: Scan) -> Result<Reply, Failure> {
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
        let page = self.fetch(account).list(&prefix, after.as_deref(), limit).await?;
        let cursor = page.next.map_or(0, |position| self.cursors().issue(position));
        let wanted = |key: &Vec<u8>| scan.wants_strings && is_listed(&scan.pattern, key);
        let keys = page.keys.into_iter().filter(wanted).map(Reply::bulk).collect();
        let reply = Reply::Array(vec![Reply::bulk(cursor.to_string()), Reply::Array(keys)]);
        if account.may_keep(reply.weight()) { Ok(reply) } else { Err(Failure::no_memory()) }
    }

    /// Returns false as soon as `visit` does.
    async fn walk(
        &self,
        account: &Account<'_>,
        pattern: &Glob,
        mut visit: impl FnMut(Vec<u8>) -> Result<bool, Failure>,
    ) -> Result<bool, Failure> {
        let (prefix, mut after) = (self.range(pattern)?, None);
        loop {
            let page = self.fetch(account).list(&prefix, after.as_deref(), PAGE_KEYS).await?;
            for key in page.keys.into_iter().filter(|key| is_listed(pattern, key)) {
                if !visit(key)? {
                    return Ok(false);
                }
            }
            after = page.next;
            if after.is_none() {
                return Ok(true);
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

fn is_volume(key: &[u8]) -> bool {
    key.windows(VOLUME_MARK.len()).any(|part| part == VOLUME_MARK)
}

fn is_listed(pattern: &Glob, key: &[u8]) -> bool {
    pattern.matches(key) && !is_volume(key)
}

/// Takes as many keys as the connection may fetch now, which changes with the values that it meets.
fn next_batch<'a>(keys: &mut &'a [Bytes], account: &Account<'_>) -> Option<&'a [Bytes]> {
    keys.split_off(..account.fetches().min(keys.len())).filter(|batch| !batch.is_empty())
}
