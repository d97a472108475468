//! From a TCP connection to a link whose other end is known.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rexkv_proto::epoch::View;
use rexkv_proto::{BootNonce, MemberId};
use rustls::ConnectionCommon;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Endpoint, Link, LinkError, announcing, attestation_error};
use crate::wire::{FromReplica, Greeting, Hello, TOO_OLD, ToReplica, VERSIONS, Welcome, Wire};
use crate::{Charter, ClusterId, Config, ConfigError, Role};
use rexkv_attest::{Binding, Claims, Role as End, Verifier};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// Room for the largest evidence and the largest genesis record.
const HANDSHAKE_BYTES: usize = 256 << 10;
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// A link on which the other host's kernel has been silent this long is dead.
const SILENT_TIME: Duration = Duration::from_secs(10);
/// Begins a greeting that is no refusal, since the host may hand out evidence again later.
const NO_EVIDENCE: &str = "it cannot make evidence";
const EXPORTER_LABEL: &[u8] = b"EXPORTER-rexkv-attestation";

/// A link to a replica that has said welcome. Nothing but its certificate is checked yet.
#[derive(Debug)]
pub struct Dialed {
    pub welcome: Welcome,
    /// Nobody may believe it before the replica's evidence is checked.
    pub view: Option<Arc<View>>,
    to: MemberId,
    exporter: [u8; 32],
    link: Link,
}

/// A link to a replica of the pinned cluster.
#[derive(Debug)]
pub struct Connected {
    pub link: Link,
    pub charter: Arc<Charter>,
    pub view: Option<Arc<View>>,
}

#[derive(Debug)]
pub struct Accepted {
    pub link: Link,
    pub role: Role,
    /// Whether both ends are in one cluster, and the dialler is attested if it must be. If not,
    /// the link may carry only status and admin messages.
    pub member: bool,
}

impl Endpoint {
    /// Dials a replica and checks its cluster and evidence. The caller may then join that
    /// cluster, and learn the replica's view.
    pub async fn connect(&self, to: MemberId) -> Result<Connected, LinkError> {
        let dialed = self.dial(to).await?;
        let Some(record) = &dialed.welcome.record else {
            // Its config may list only replicas that have been retired since.
            let has_changed = self.view().is_some_and(|view| view.formed > 0);
            if let (Some(charter), Role::Replica(_), Wire::V2) =
                (self.charter().filter(|_| has_changed), &self.role, dialed.link.wire)
            {
                let introduction = ToReplica::Introduce(charter.record().to_vec());
                self.open(dialed, None).await?.writer.send(&introduction).await?;
            }
            return Err(LinkError::unreachable("it belongs to no cluster: waiting for init"));
        };
        let charter = self.recognise(record, false)?;
        self.verify(&dialed, &charter).await?;
        let view = dialed.view.clone();
        Ok(Connected { link: self.open(dialed, Some(charter.id())).await?, charter, view })
    }

    pub async fn dial(&self, to: impl Into<MemberId>) -> Result<Dialed, LinkError> {
        let (settings, to) = (self.settings(), to.into());
        let address =
            self.address(to).ok_or_else(|| LinkError::unreachable("`peers` does not list it"))?;
        let connecting = async { Ok(TcpStream::connect(address.pair()).await?) };
        let socket = within(CONNECT_TIME, connecting).await?;
        let name = ServerName::from(socket.peer_addr()?.ip());
        within(HANDSHAKE_TIME, async {
            let connector = TlsConnector::from(settings.tls.client.clone());
            let stream = connector.connect(name, tune(socket)?).await?;
            let (role, wire, exporter) = identify(stream.get_ref().1)?;
            let role = role.map_err(LinkError::Refused)?;
            if role != Role::Replica(to) {
                return Err(LinkError::refused(format!("wrong role: its certificate is {role}")));
            }
            let mut link = Link::new(stream.into(), wire);
            let welcome =
                link.reader.next_within::<Greeting>(HANDSHAKE_BYTES).await?.map_err(|reason| {
                    match LinkError::told(reason) {
                        LinkError::Refused(why) if why.starts_with(NO_EVIDENCE) => {
                            LinkError::Unreachable(why)
                        }
                        refusal => refusal,
                    }
                })?;
            let view = match wire {
                Wire::V1 => None,
                Wire::V2 => link.reader.next_within(HANDSHAKE_BYTES).await?,
            };
            Ok(Dialed { welcome, view, to, exporter, link })
        })
        .await
    }

    /// Checks the dialled replica's evidence, if `charter` has a policy.
    pub async fn verify(
        &self,
        dialed: &Dialed,
        charter: &Arc<Charter>,
    ) -> Result<Option<Claims>, LinkError> {
        let Dialed { welcome, to, exporter, .. } = dialed;
        let binding = binding(End::Accepting, *to, welcome.nonce, *exporter);
        self.judge(charter, welcome.evidence.clone(), binding).await
    }

    /// Says hello. Without a cluster, the link serves for status and admin messages.
    pub async fn open(
        &self,
        dialed: Dialed,
        cluster: Option<ClusterId>,
    ) -> Result<Link, LinkError> {
        let Dialed { mut link, exporter, .. } = dialed;
        within(HANDSHAKE_TIME, async {
            let evidence = match cluster {
                Some(_) => self.present(End::Dialling, exporter, &self.peer_jobs).await?,
                None => None,
            };
            let evidence = evidence.map(|evidence| (self.nonce, evidence));
            Ok(link.writer.send(&Hello { cluster, evidence }).await?)
        })
        .await?;
        Ok(link)
    }

    /// `authenticated` runs once the dialler has proven a certificate of this cluster's CA.
    pub async fn accept(
        &self,
        socket: TcpStream,
        authenticated: impl FnOnce(&Role),
    ) -> Result<Accepted, LinkError> {
        within(HANDSHAKE_TIME, async {
            let acceptor = TlsAcceptor::from(self.settings().tls.server.clone());
            let stream = acceptor.accept(tune(socket)?).await?;
            let (role, wire, exporter) = identify(stream.get_ref().1)?;
            let mut link = Link::new(stream.into(), wire);
            let view = self.view().filter(|view| view.number > 0);
            let role = match role.and_then(|role| match (wire, &view) {
                (Wire::V1, Some(_)) => Err(TOO_OLD.into()),
                _ => Ok(role),
            }) {
                Ok(role) => role,
                Err(reason) => {
                    link.writer.send(&Greeting::Err(reason.clone())).await?;
                    return Err(LinkError::Refused(reason));
                }
            };
            authenticated(&role);

            let charter = self.charter().cloned();
            let record = charter.as_ref().map(|charter| charter.record().to_vec());
            let jobs = if let Role::Client(_) = role { &self.client_jobs } else { &self.peer_jobs };
            let evidence = self.present(End::Accepting, exporter, jobs).await;
            // A dialler of version 1 would take it for a refusal, and give up.
            if let (Err(error), Wire::V2) = (&evidence, wire) {
                link.writer.send(&Greeting::Err(error.to_string())).await?;
            }
            let evidence = evidence?;
            let welcome = Welcome { nonce: self.nonce, record, evidence };
            link.writer.push(&Greeting::Ok(welcome));
            if wire == Wire::V2 {
                link.writer.push(&view);
            }
            link.writer.flush().await?;

            let hello: Hello = link.reader.next_within(HANDSHAKE_BYTES).await?;
            let shared = charter.filter(|charter| Some(charter.id()) == hello.cluster);
            if let (Some(charter), Role::Replica(id)) = (&shared, &role) {
                let (nonce, evidence) = hello.evidence.unzip();
                let binding = binding(End::Dialling, *id, nonce.unwrap_or_default(), exporter);
                if let Err(error) = self.judge(charter, evidence, binding).await {
                    let reason = format!("it does not accept us: {error}");
                    link.writer.send(&FromReplica::Refused(reason)).await?;
                    return Err(error);
                }
            }
            Ok(Accepted { link, role, member: shared.is_some() })
        })
        .await
    }

    /// Makes evidence once, so that a replica which cannot says so at its start. This blocks.
    pub fn try_evidence(&self, config: &Config) -> Result<(), ConfigError> {
        let (Role::Replica(id), Some(attester)) = (&self.role, &self.settings().attester) else {
            return Ok(());
        };
        let binding = binding(End::Accepting, *id, self.nonce, crate::random());
        attester.present(&binding).map(drop).map_err(|error| attestation_error(config, &error))
    }

    async fn present(
        &self,
        end: End,
        exporter: [u8; 32],
        jobs: &Arc<Semaphore>,
    ) -> Result<Option<Vec<u8>>, LinkError> {
        let (Role::Replica(id), Some(attester)) = (&self.role, self.settings().attester.clone())
        else {
            return Ok(None);
        };
        let binding = binding(end, *id, self.nonce, exporter);
        let evidence = off_path(jobs, move || attester.present(&binding)).await?;
        let evidence = evidence.map(Some).map_err(|error| format!("{NO_EVIDENCE}: {error}"));
        self.evidence_problem.send_replace(evidence.as_ref().err().cloned());
        evidence.map_err(LinkError::Unreachable)
    }

    async fn judge(
        &self,
        charter: &Arc<Charter>,
        evidence: Option<Vec<u8>>,
        binding: Binding,
    ) -> Result<Option<Claims>, LinkError> {
        if charter.verifier().is_none() {
            return Ok(None);
        }
        let refused = |why: String| LinkError::Refused(format!("attestation refused: {why}"));
        let evidence =
            evidence.ok_or_else(|| refused("the replica presents no evidence".into()))?;
        let (charter, amended) = (charter.clone(), self.amended.clone());
        // The job announces by itself, since this handshake may be given up while it runs.
        let verdict = off_path(&self.peer_jobs, move || {
            let verify =
                |verifier: &Verifier| verifier.verify(&evidence, &binding, SystemTime::now());
            announcing(&amended, &charter, || charter.verifier().map(verify))
        });
        verdict.await?.transpose().map_err(|rejection| refused(rejection.to_string()))
    }
}

/// Runs slow work where it cannot delay an operation.
async fn off_path<T: Send + 'static>(
    jobs: &Arc<Semaphore>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, LinkError> {
    let permit = jobs.clone().acquire_owned().await;
    let job = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        work()
    });
    job.await.map_err(LinkError::unreachable)
}

fn binding(role: End, id: MemberId, nonce: BootNonce, exporter: [u8; 32]) -> Binding {
    Binding { role, replica: id.seat().into(), boot_nonce: nonce.0, exporter }
}

/// The other end's role or what is wrong with it, the version, and the value that names this
/// connection.
type Identity = (Result<Role, String>, Wire, [u8; 32]);

fn identify<Side>(connection: &ConnectionCommon<Side>) -> Result<Identity, LinkError> {
    let version = VERSIONS.into_iter().find(|&(name, _)| connection.alpn_protocol() == Some(name));
    let Some((_, wire)) = version else {
        return Err(LinkError::refused("it does not speak rexkv's wire format"));
    };
    let leaf = connection.peer_certificates().and_then(<[_]>::first);
    let leaf = leaf.ok_or_else(|| LinkError::refused("it presents no certificate"))?;
    let exporter = connection.export_keying_material([0; 32], EXPORTER_LABEL, None);
    Ok((Role::of_certificate(leaf), wire, exporter.map_err(LinkError::unreachable)?))
}

fn tune(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    // A library OS may lack these options, and links work without them.
    let options = SockRef::from(&socket);
    let probes = TcpKeepalive::new().with_time(SILENT_TIME / 2).with_interval(SILENT_TIME / 10);
    _ = options.set_tcp_keepalive(&probes);
    #[cfg(target_os = "linux")]
    let _ = options.set_tcp_user_timeout(Some(SILENT_TIME));
    Ok(BufReader::with_capacity(64 << 10, socket))
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, LinkError>>,
) -> Result<T, LinkError> {
    let late = |_| Err(LinkError::unreachable(format!("no answer in {} s", limit.as_secs())));
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}
