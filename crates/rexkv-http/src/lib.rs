//! `/healthz`, `/readyz` and `/metrics`, for replicas and the gateway. They show no key or value.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

/// Beyond this many connections the oldest is closed, so idle ones cannot fail a probe.
const CONNECTIONS: usize = 64;
const REQUEST_TIME: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub trait Monitored: Send + Sync + 'static {
    /// The error says in a few words why not.
    fn readiness(&self) -> impl Future<Output = Result<(), String>> + Send;
    fn metrics(&self) -> Metrics;
}

/// The readings of one scrape. Every name gets the prefix `rexkv_`.
#[derive(Debug)]
pub struct Metrics(Registry);

type Labelled<M> = Family<[(&'static str, &'static str); 1], M>;

pub async fn serve(listener: TcpListener, subject: Arc<impl Monitored>) {
    let mut tasks = tokio::task::JoinSet::new();
    let mut recent = std::collections::VecDeque::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let subject = subject.clone();
        recent.push_back(tasks.spawn(async move {
            let service = service_fn(|request: hyper::Request<_>| {
                respond(&*subject, request.method().clone(), request.uri().clone())
            });
            let mut builder = http1::Builder::new();
            builder.keep_alive(false).max_buf_size(16 << 10);
            let connection = builder.serve_connection(TokioIo::new(socket), service);
            _ = tokio::time::timeout(REQUEST_TIME, connection).await;
        }));
        while tasks.try_join_next().is_some() {}
        recent.retain(|task| !task.is_finished());
        if recent.len() > CONNECTIONS {
            recent.pop_front().inspect(|oldest| oldest.abort());
        }
    }
}

async fn respond(
    subject: &impl Monitored,
    method: Method,
    uri: hyper::Uri,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let mut kind = "text/plain; charset=utf-8";
    let (code, body) = match uri.path() {
        _ if method != Method::GET && method != Method::HEAD => {
            (StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD are served\n".into())
        }
        "/healthz" => (StatusCode::OK, "ok\n".into()),
        "/readyz" => match subject.readiness().await {
            Ok(()) => (StatusCode::OK, "ready\n".into()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
        },
        "/metrics" => {
            kind = OPEN_METRICS;
            (StatusCode::OK, subject.metrics().encode())
        }
        _ => (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = code;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    Ok(response)
}

impl Metrics {
    pub fn new(labels: impl IntoIterator<Item = (&'static str, String)>) -> Self {
        let labels = labels.into_iter().map(|(name, value)| (Cow::from(name), Cow::from(value)));
        Self(Registry::with_prefix_and_labels("rexkv", labels))
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstGauge::new(value as i64));
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        rows: impl IntoIterator<Item = (&'static str, u64)>,
    ) {
        let family = Labelled::<Gauge>::default();
        for (text, value) in rows {
            family.get_or_create(&[(label, text)]).set(value as i64);
        }
        self.0.register(name, help, family);
    }

    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        rows: impl IntoIterator<Item = (&'static str, u64)>,
    ) {
        let family = Labelled::<Counter<u64, AtomicU64>>::default();
        for (text, value) in rows {
            family.get_or_create(&[(label, text)]).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn encode(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.0).expect("a string takes it");
        text
    }
}
