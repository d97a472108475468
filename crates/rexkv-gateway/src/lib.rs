//! The Redis gateway: a sidecar that holds no data and runs each command through
//! [`rexkv_client::Client`].
//!
//! A request goes from `connection` through the parser in [`resp`] to `session`, which answers it
//! or makes an `operation` of it. `pipeline` orders the operations and `store` runs them, all
//! within what `memory` grants.

mod about;
mod command;
mod connection;
mod cursors;
mod descriptors;
mod failure;
mod fetch;
mod gather;
mod glob;
mod listener;
mod memory;
mod operation;
mod pipeline;
mod report;
pub mod resp;
mod security;
mod session;
mod store;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rexkv_client::Client;
use rexkv_net::{Address, Config, ConfigError, Endpoint};
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;

pub use self::listener::Listen;
use self::listener::Listener;
use self::memory::Memory;
use self::report::Counters;
use self::security::Password;
pub use self::security::TlsFiles;
use self::store::Store;

pub const DEFAULT_MAX_CONNECTIONS: u32 = 10_000;
/// How long a drain waits, beyond the timeout of a command, for clients to take their replies.
const DRAIN_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, Clone)]
pub struct Settings {
    /// A client's config. Its certificate gives the gateway its prefix and rights.
    pub config: PathBuf,
    pub listen: Listen,
    pub tls: Option<TlsFiles>,
    pub password_file: Option<PathBuf>,
    pub http: Option<Address>,
    pub max_connections: u32,
    /// For each operation on the cluster.
    pub timeout: Duration,
}

#[derive(Debug)]
pub struct Gateway {
    shared: Arc<Shared>,
    listener: Listener,
    address: Listen,
    http: Option<TcpListener>,
    timeout: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum GatewayError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Client(#[from] rexkv_client::Error),
    #[error("cannot listen on {0}: {1}")]
    Listen(Listen, io::Error),
    #[error(
        "{0} is not loopback, so it needs TLS (--tls-cert and --tls-key) together with \
         --password-file or --tls-client-ca"
    )]
    Exposed(SocketAddr),
}

/// What all connections have in common.
#[derive(Debug)]
struct Shared {
    store: Store,
    memory: Memory,
    tls: Option<Arc<rustls::ServerConfig>>,
    password: Option<Password>,
    /// One for each connection.
    slots: Arc<Semaphore>,
    max_connections: usize,
    /// How many connections past the limit are told so at one time. The rest are just closed.
    max_refusals: usize,
    draining: watch::Sender<bool>,
    counters: Counters,
    started: Instant,
    cluster: String,
    certificate_expiry: i64,
}

impl Settings {
    pub fn new(config: PathBuf, listen: Listen) -> Self {
        Self {
            config,
            listen,
            tls: None,
            password_file: None,
            http: None,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            timeout: Duration::from_secs(5),
        }
    }
}

impl Gateway {
    /// Reads the files and opens the sockets. It does not wait for the cluster.
    pub async fn start(settings: &Settings) -> Result<Self, GatewayError> {
        let tls = settings.tls.as_ref().map(TlsFiles::load).transpose()?;
        let password = settings.password_file.as_deref().map(Password::load).transpose()?;
        let (listener, address) = Listener::open(settings).await?;
        let http = match &settings.http {
            None => None,
            Some(http) => Some(
                TcpListener::bind(http.pair())
                    .await
                    .map_err(|error| GatewayError::Listen(Listen::Tcp(http.clone()), error))?,
            ),
        };

        let client = Client::connect(&settings.config).await?;
        // The library does not show its certificate's rights or expiry.
        let config = Config::load(&settings.config)?;
        let identity = Endpoint::new(&config)?;
        let access =
            rexkv_proto::Access { prefix: client.prefix().into(), may_write: client.may_write() };
        let (max_connections, max_refusals) =
            descriptors::share_out(settings.max_connections as usize, config.peers.count());
        let shared = Arc::new(Shared {
            store: Store::new(&client, access, settings.timeout),
            memory: Memory::new(),
            tls,
            password,
            slots: Arc::new(Semaphore::new(max_connections)),
            max_connections,
            max_refusals,
            draining: watch::Sender::new(false),
            counters: Counters::new(),
            started: Instant::now(),
            cluster: config.cluster.map_or_else(String::new, |id| id.short()),
            certificate_expiry: identity.certificate_expiry(),
        });
        Ok(Self { shared, listener, address, http, timeout: settings.timeout })
    }

    /// Serves until `shutdown`, then answers what it has begun and closes.
    pub async fn run(self, shutdown: impl Future<Output = ()>) {
        let Self { shared, listener, address, http, timeout } = self;
        let (mut background, mut connections) = (JoinSet::new(), JoinSet::new());
        if let Some(http) = http {
            background.spawn(rexkv_http::serve(http, shared.clone()));
        }
        tracing::info!("the gateway is listening on {address}");
        _ = sd_notify::notify(&[NotifyState::Ready]);
        tokio::select! {
            () = listener.admit(&shared, &mut connections) => {}
            () = shutdown => {}
        }
        shared.draining.send_replace(true);
        tracing::info!("draining");
        _ = sd_notify::notify(&[NotifyState::Stopping]);
        let all_closed = async { while connections.join_next().await.is_some() {} };
        if tokio::time::timeout(timeout + DRAIN_TIME, all_closed).await.is_err() {
            tracing::warn!("cut {} connections that had not finished", connections.len());
        }
    }
}

impl Shared {
    fn connections(&self) -> usize {
        self.max_connections - self.slots.available_permits()
    }

    async fn drain_begun(&self) {
        _ = self.draining.subscribe().wait_for(|&draining| draining).await;
    }
}
