//! The operations that bring a stored value into the gateway, each within the memory for it.

use std::time::Duration;

use rexkv_client::{Client, Error, ErrorKind, Expect, MAX_VALUE_BYTES, Page, Swap};
use tokio::time::{Instant, timeout_at};

use crate::failure::Failure;
use crate::memory::Account;
use crate::operation::NOT_AN_INTEGER;

/// For one operation. The wait for memory counts towards its timeout.
pub(crate) struct Fetch<'a> {
    client: &'a Client,
    account: &'a Account<'a>,
    deadline: Instant,
}

impl<'a> Fetch<'a> {
    pub fn new(client: &'a Client, account: &'a Account<'a>, timeout: Duration) -> Self {
        Self { client, account, deadline: Instant::now() + timeout }
    }

    /// A value that finds no room among the replies is dropped, and read again once there is some.
    pub async fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Failure> {
        loop {
            let value = self.read(key).await?;
            let bytes = size(&value);
            if self.account.may_keep(bytes) {
                return Ok(value);
            }
            drop(value);
            self.in_time(self.account.until_it_may_keep(bytes)).await?;
        }
    }

    pub async fn read(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Failure> {
        Ok(self.run(|client| async move { client.get(key).await }, size).await??)
    }

    pub async fn length(&self, key: &[u8]) -> Result<Option<usize>, Failure> {
        Ok(self.read(key).await?.map(|value| value.len()))
    }

    /// An update cannot be repeated, so one whose reply is a value waits for room beforehand.
    pub async fn room_for_any_value(&self) -> Result<(), Failure> {
        self.in_time(self.account.until_it_may_keep(MAX_VALUE_BYTES)).await
    }

    pub async fn put_if(
        &self,
        key: &[u8],
        value: &[u8],
        expect: Expect<'_>,
    ) -> Result<Swap, Failure> {
        let put = |client: Client| async move { client.put_if(key, value, expect).await };
        Ok(self.run(put, |swap| size(&swap.previous)).await??)
    }

    /// A conditional update, so that of several callers exactly one gets the value. It reads
    /// first, because an update would leave a tombstone even for a key that never existed.
    pub async fn take(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Failure> {
        if self.length(key).await?.is_none() {
            return Ok(None);
        }
        let delete = |client: Client| async move { client.delete_if(key, Expect::Present).await };
        Ok(self.run(delete, |swap| size(&swap.previous)).await??.previous)
    }

    pub async fn add(&self, key: &[u8], amount: i64) -> Result<i64, Failure> {
        let add = |client: Client| async move { client.increment(key, amount).await };
        self.run(add, |_| 0).await?.map_err(|error| match error.kind() {
            ErrorKind::NotANumber => Failure::invalid(NOT_AN_INTEGER),
            ErrorKind::Overflow => Failure::invalid("ERR increment or decrement would overflow"),
            _ => error.into(),
        })
    }

    pub async fn append(&self, key: &[u8], tail: &[u8]) -> Result<usize, Failure> {
        let append = |client: Client| async move { client.append(key, tail).await };
        self.run(append, |&length| length).await?.map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => {
                Failure::invalid("ERR string exceeds maximum allowed size (16 MiB)")
            }
            _ => error.into(),
        })
    }

    /// A page of keys takes room as a value does.
    pub async fn list(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Page, Failure> {
        let list = |client: Client| async move { client.list(prefix, after, limit).await };
        Ok(self.run(list, |page| page.keys.iter().map(Vec::len).sum()).await??)
    }

    /// The outer error means that the operation was never begun.
    async fn run<T, F: Future<Output = Result<T, Error>>>(
        &self,
        operation: impl FnOnce(Client) -> F,
        value_bytes: fn(&T) -> usize,
    ) -> Result<Result<T, Error>, Failure> {
        let _room = self.in_time(self.account.begin_fetch()).await?;
        let left = self.deadline.saturating_duration_since(Instant::now());
        let result = operation(self.client.with_timeout(left)).await;
        Ok(result.inspect(|found| self.account.note_value(value_bytes(found))))
    }

    pub async fn in_time<T>(&self, room: impl Future<Output = T>) -> Result<T, Failure> {
        timeout_at(self.deadline, room).await.map_err(|_| Failure::no_memory())
    }
}

fn size(value: &Option<Vec<u8>>) -> usize {
    value.as_ref().map_or(0, Vec::len)
}
