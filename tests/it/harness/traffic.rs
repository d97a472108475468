//! A client that works in the background, and takes any error or wrong sum for a failure.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use rexkv_client::blocking::Client;

use super::eventually;

/// Round i stores i under `traffic/i`, and then raises `traffic/count` to i.
pub struct Traffic<'a> {
    acknowledged: &'a AtomicI64,
    has_failed: &'a dyn Fn() -> bool,
}

impl Traffic<'_> {
    pub fn during<T>(client: Client, work: impl FnOnce(&Traffic) -> T) -> T {
        let acknowledged = &AtomicI64::new(0);
        let (running, stopped) = mpsc::channel::<()>();
        thread::scope(|scope| {
            let _running = running;
            let writer = scope.spawn(move || {
                let pace = Duration::from_millis(2);
                while stopped.recv_timeout(pace) == Err(RecvTimeoutError::Timeout) {
                    let round = acknowledged.load(SeqCst) + 1;
                    client.put(format!("traffic/{round}"), round.to_string()).unwrap();
                    assert_eq!(client.increment("traffic/count", 1).unwrap(), round);
                    acknowledged.store(round, SeqCst);
                }
            });
            let traffic = Traffic { acknowledged, has_failed: &|| writer.is_finished() };
            traffic.flows();
            let output = work(&traffic);
            traffic.flows();
            output
        })
    }

    /// Waits for some more rounds, and returns how many have been acknowledged.
    pub fn flows(&self) -> i64 {
        let goal = self.acknowledged.load(SeqCst) + 10;
        eventually("the traffic to go on", || {
            assert!(!(self.has_failed)(), "the background client has failed");
            self.acknowledged.load(SeqCst) >= goal
        });
        self.acknowledged.load(SeqCst)
    }
}
