//! Writers and readers that run while replicas die, and check every answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use rexkv_client::Client;
use tokio::task::JoinSet;

use crate::failure::Failure;

const REGISTERS: usize = 4;
/// How many writes and reads show that the cluster is still serving.
const STRIDE: u64 = 100;

/// Each register has one writer, which counts upwards, and one reader.
#[derive(Debug)]
pub struct Traffic {
    shared: Arc<Shared>,
    tasks: JoinSet<Result<(), Failure>>,
}

#[derive(Debug, Default)]
struct Shared {
    /// For each register, the highest number that has been acknowledged or read.
    floors: [AtomicU64; REGISTERS],
    writes: AtomicU64,
    reads: AtomicU64,
    stop: AtomicBool,
}

impl Traffic {
    pub fn start(client: &Client) -> Self {
        let (shared, mut tasks) = (Arc::<Shared>::default(), JoinSet::new());
        for (register, writing) in
            (0..REGISTERS).flat_map(|register| [(register, true), (register, false)])
        {
            let (shared, client) = (shared.clone(), client.clone());
            tasks.spawn(async move {
                let (mut result, mut number) = (Ok(()), 0);
                while result.is_ok() && !shared.stop.load(SeqCst) {
                    number += 1;
                    result = if writing {
                        shared.write(&client, register, number).await
                    } else {
                        shared.read(&client, register).await
                    };
                }
                shared.stop.store(true, SeqCst);
                result
            });
        }
        Self { shared, tasks }
    }

    /// Waits for more writes and reads to succeed. A failure ends the wait; [`Self::finish`] has it.
    pub async fn advance(&self) {
        let Shared { writes, reads, stop, .. } = &*self.shared;
        let goal = (writes.load(SeqCst) + STRIDE, reads.load(SeqCst) + STRIDE);
        while !stop.load(SeqCst) && (writes.load(SeqCst) < goal.0 || reads.load(SeqCst) < goal.1) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Stops, checks each register once more, and returns how many writes and reads there were.
    pub async fn finish(self, client: &Client) -> Result<(u64, u64), Failure> {
        self.shared.stop.store(true, SeqCst);
        self.tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;
        for register in 0..REGISTERS {
            self.shared.read(client, register).await?;
        }
        Ok((self.shared.writes.load(SeqCst), self.shared.reads.load(SeqCst)))
    }
}

impl Shared {
    async fn write(&self, client: &Client, register: usize, number: u64) -> Result<(), Failure> {
        client.put(format!("register/{register}"), number.to_string()).await?;
        self.floors[register].fetch_max(number, SeqCst);
        self.writes.fetch_add(1, SeqCst);
        Ok(())
    }

    async fn read(&self, client: &Client, register: usize) -> Result<(), Failure> {
        let floor = self.floors[register].load(SeqCst);
        let value = client.get(format!("register/{register}")).await?;
        let number = value.map_or(Some(0), |value| String::from_utf8(value).ok()?.parse().ok());
        let Some(number) = number.filter(|&number| number >= floor) else {
            let message = format!("STALE READ: register {register} gave {number:?} after {floor}");
            return Err(Failure::refused(message));
        };
        self.floors[register].fetch_max(number, SeqCst);
        self.reads.fetch_add(1, SeqCst);
        Ok(())
    }
}
