//! `rexkv gateway`

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use rexkv_gateway::{
    DEFAULT_MAX_CONNECTIONS, DEFAULT_SCRIPT_TIMEOUT, Gateway, Listen, Settings, TlsFiles,
};
use tokio::signal::unix::{SignalKind, signal};

use crate::failure::Failure;
use crate::options::{Options, Service, block_on_threads, duration, termination};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// HOST:PORT or unix:PATH. Beyond loopback it needs TLS, with a password or client certificates
    #[arg(long, value_name = "ADDR")]
    listen: Listen,
    /// Clients must send the one line in this file with AUTH
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Serve TLS 1.3 with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Clients must show a certificate from this CA
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Connections past this many get an error
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_CONNECTIONS)]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    max_connections: u32,
    /// Let keys expire. The host owns the clock, so it can then expire a key early or late
    #[arg(long)]
    trust_clock: bool,
    /// Let FLUSHDB and FLUSHALL delete every key under the certificate's prefix
    #[arg(long)]
    allow_flush: bool,
    /// How long a script or a transaction may run [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    script_timeout: Option<Duration>,
    /// How many threads serve connections
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=256))]
    threads: u16,
    #[command(flatten)]
    service: Service,
}

pub fn run(options: &Options, args: Args) -> Result<(), Failure> {
    let config = options.config_path()?.to_owned();
    args.service.start();
    let client_ca = args.tls_client_ca;
    let settings = Settings {
        config,
        listen: args.listen,
        tls: args.tls_cert.zip(args.tls_key).map(|(cert, key)| TlsFiles { cert, key, client_ca }),
        password_file: args.password_file,
        http: args.service.http,
        max_connections: args.max_connections,
        timeout: options.timeout(),
        script_timeout: args.script_timeout.unwrap_or(DEFAULT_SCRIPT_TIMEOUT),
        trust_clock: args.trust_clock,
        allow_flush: args.allow_flush,
    };
    block_on_threads(args.threads.into(), async {
        let shutdown = termination()?;
        // By default SIGHUP kills, so this comes first.
        let mut hangups = signal(SignalKind::hangup()).map_err(Failure::usage)?;
        let gateway = Gateway::start(&settings).await.map_err(Failure::usage)?;
        let reloader = gateway.reloader();
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                reloader.reload().await;
            }
        });
        gateway.run(shutdown).await;
        Ok(())
    })
}
