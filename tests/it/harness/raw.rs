//! One link to one replica, for tests that play a client which stops halfway or misbehaves.

use rexkv_net::wire::{FromReplica, ToReplica};
use rexkv_net::{Config, Endpoint, Link, LinkError};
use rexkv_proto::message::{Answer, Ask, Intent, Request, RequestId};
use rexkv_proto::register::{Stored, Timestamp};
use rexkv_proto::{Key, ReplicaId, Value};
use tokio::runtime::{Builder, Runtime};

use super::Cluster;

pub struct Raw {
    pub link: Link,
    pub runtime: Runtime,
}

impl Cluster {
    /// A link to replica `id`, with the certificate of `NAME.toml`.
    pub fn raw(&self, name: &str, id: usize) -> Raw {
        let config = Config::load(&self.path(&format!("{name}.toml"))).unwrap();
        let endpoint = Endpoint::new(&config).unwrap();
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let (link, _) = runtime.block_on(endpoint.connect(ReplicaId::new(id).unwrap())).unwrap();
        Raw { link, runtime }
    }
}

impl Raw {
    pub fn call(&mut self, message: &ToReplica) -> Result<FromReplica, LinkError> {
        self.runtime.block_on(self.link.call(message))
    }

    pub fn ask(&mut self, ask: Ask) -> Answer {
        let request = Request { items: vec![(RequestId { task: 0, round: 0 }, ask)] };
        match self.call(&ToReplica::Request(request)).unwrap() {
            FromReplica::Reply(mut reply) => reply.items.remove(0).1,
            other => panic!("{other:?}"),
        }
    }

    /// What this one replica holds.
    pub fn read(&mut self, key: &str) -> Stored {
        match self.ask(Ask::Read { key: Key::new(key.as_bytes()).unwrap() }) {
            Answer::Cell(cell) => cell.stored,
            other => panic!("{other:?}"),
        }
    }

    /// The second round of a plain write, to this replica alone.
    pub fn write(&mut self, key: &str, counter: u64, value: &str) -> Answer {
        let timestamp = Timestamp { counter, ..Timestamp::default() };
        let stored = Stored { timestamp, value: Value::new(value.as_bytes()).ok(), accepted: None };
        self.ask(Ask::Write {
            key: Key::new(key.as_bytes()).unwrap(),
            stored,
            intent: Intent::Change,
        })
    }
}
