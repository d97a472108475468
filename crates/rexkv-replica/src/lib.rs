//! The replica process: it drives [`rexkv_proto::Replica`] with sockets, a clock and perhaps a disk.
//! **Internal to rexkv: no API here is stable.**

mod connection;
mod disk;
mod error;
mod listener;
pub mod log;
mod membership;
mod node;
mod peers;
mod report;
mod storage;

use std::sync::Arc;
use std::time::Duration;

use rexkv_net::{Address, Config};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub use self::disk::decode_record;
pub use self::error::ServerError;
use self::node::Node;

/// How long a drain waits for slow readers to take their last replies.
const DRAIN_TIME: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Server {
    node: Arc<Node>,
    listener: TcpListener,
    http: Option<TcpListener>,
}

/// Rereads the config of a running [`Server`].
#[derive(Debug)]
pub struct Reloader(Arc<Node>);

impl Server {
    /// Opens the log, if there is one, and then the sockets. This blocks while the log is read.
    pub async fn start(config: Config) -> Result<Self, ServerError> {
        let node = Arc::new(Node::new(config)?);
        let address = node.config.listen_address(node.id)?;
        let listener = bind(&address).await?;
        let http = match &node.config.replica.http {
            Some(address) => Some(bind(address).await?),
            None => None,
        };
        tracing::info!("replica {} is listening on {address}", node.id);
        disk::start(&node)?;
        Ok(Self { node, listener, http })
    }

    pub fn reloader(&self) -> Reloader {
        Reloader(self.node.clone())
    }

    /// Serves until `shutdown`, then answers what it has begun and closes. A failed disk ends it too.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), ServerError> {
        let Self { node, listener, http } = self;
        let mut background = JoinSet::new();
        background.spawn(peers::keep_time(node.clone()));
        background.spawn(report::narrate(node.clone()));
        for peer in node.config.replicas().iter().filter(|&peer| peer != node.id) {
            background.spawn(peers::maintain(node.clone(), peer));
        }
        if let Some(http) = http {
            background.spawn(rexkv_http::serve(http, node.clone()));
        }

        let mut connections = JoinSet::new();
        let result = tokio::select! {
            () = listener::accept(&node, listener, &mut connections) => Ok(()),
            () = shutdown => Ok(()),
            error = node.disk_failure() => Err(error.into()),
        };
        node.draining.send_replace(true);
        if result.is_ok() {
            tracing::info!("draining");
            _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
            _ = tokio::time::timeout(DRAIN_TIME, connections.join_all()).await;
        }
        node.stop_disk();
        result
    }
}

impl Reloader {
    /// Takes new peer addresses, certificates and amendment. A bad config changes nothing.
    pub fn reload(&self) {
        let node = &self.0;
        match Config::load(&node.config.path).and_then(|config| node.endpoint.reload(&config)) {
            Ok(()) => tracing::info!("reloaded addresses and certificates"),
            Err(error) => tracing::error!("not reloaded, and nothing changed: {error}"),
        }
    }
}

pub async fn bind(address: &Address) -> Result<TcpListener, ServerError> {
    let bound = TcpListener::bind(address.pair()).await;
    bound.map_err(|error| ServerError::Listen(address.clone(), error))
}
