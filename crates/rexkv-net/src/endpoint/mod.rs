//! One process's end of its links: who it is, whom it trusts, and the handshake.
//!
//! ```text
//! dialler                                   replica
//!    |<========= TLS 1.3, both certificates =========>|
//!    |<--- Welcome: nonce, genesis record, evidence --|   the dialler checks role, pin and evidence
//!    |---- Hello: cluster id, evidence -------------->|   the replica checks id and evidence
//! ```

mod directory;
mod handshake;
mod link;

use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};

use rexkv_proto::BootNonce;
use rexkv_proto::epoch::View;
use tokio::sync::{Semaphore, watch};

pub use self::handshake::{Accepted, Connected, Dialed};
pub use self::link::{Backoff, Link, LinkError};
use crate::tls::Tls;
use crate::{Charter, ClusterId, Config, ConfigError, Peers, Role};
use rexkv_attest::{Amendment, Attester};
use rexkv_files::read_text;

/// How many attestation jobs of one pool may occupy blocking threads at once.
const ATTESTATION_JOBS: usize = 2;

#[derive(Debug)]
pub struct Endpoint {
    role: Role,
    nonce: BootNonce,
    pin: Option<ClusterId>,
    /// Set once: a process keeps to one cluster until it exits.
    charter: OnceLock<Arc<Charter>>,
    /// Until then, handshakes share this one, so that an amendment which one learns binds them all.
    candidate: Mutex<Option<Arc<Charter>>>,
    view: watch::Sender<Option<Arc<View>>>,
    settings: RwLock<Arc<Settings>>,
    /// Links between replicas have a pool of their own, so that clients cannot hold up a recovery.
    peer_jobs: Arc<Semaphore>,
    client_jobs: Arc<Semaphore>,
    amended: watch::Sender<()>,
    evidence_problem: watch::Sender<Option<String>>,
}

/// The part that [`Endpoint::reload`] replaces.
#[derive(Debug)]
struct Settings {
    tls: Tls,
    peers: Peers,
    amendment: Option<Amendment>,
    attester: Option<Arc<Attester>>,
}

impl Endpoint {
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        let settings = Settings::load(config)?;
        Ok(Self {
            role: settings.tls.role.clone(),
            nonce: BootNonce(crate::random()),
            pin: config.cluster,
            charter: OnceLock::new(),
            settings: RwLock::new(Arc::new(settings)),
            candidate: Mutex::new(None),
            view: watch::Sender::new(None),
            peer_jobs: Arc::new(Semaphore::new(ATTESTATION_JOBS)),
            client_jobs: Arc::new(Semaphore::new(ATTESTATION_JOBS)),
            amended: watch::Sender::new(()),
            evidence_problem: watch::Sender::new(None),
        })
    }

    /// Takes new addresses, certificates and amendment for the links to come. Never a new pin.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let settings = Settings::load(config)?;
        if settings.tls.role != self.role {
            return Err(config.error(format!("the certificate must still be for {}", self.role)));
        }
        let (new, old) = (&settings.peers, &self.settings().peers);
        if new.are_founders() && old.are_founders() && new.count() != old.count() {
            return Err(config.error("`peers` must still list the same number of replicas"));
        }
        if let Some(charter) = self.charter() {
            let amending = announcing(&self.amended, charter, || settings.amend(charter));
            amending.map_err(|problem| config.error(problem))?;
        }
        *self.settings.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(settings);
        // The contacts may be others now.
        self.view.send_modify(|_| {});
        Ok(())
    }

    pub fn role(&self) -> &Role {
        &self.role
    }

    pub fn nonce(&self) -> BootNonce {
        self.nonce
    }

    pub fn pin(&self) -> Option<ClusterId> {
        self.pin
    }

    /// When this process's certificate expires, in seconds since 1970.
    pub fn certificate_expiry(&self) -> i64 {
        self.settings().tls.expires
    }

    /// Why the last attempt to make evidence failed, if it did.
    pub fn evidence_problem(&self) -> Option<String> {
        self.evidence_problem.borrow().clone()
    }

    pub fn charter(&self) -> Option<&Arc<Charter>> {
        self.charter.get()
    }

    /// The charter of `record`, if it is that of the cluster which this process has joined, or
    /// else is pinned to. `unpinned` disregards the pin.
    pub fn recognise(&self, record: &[u8], unpinned: bool) -> Result<Arc<Charter>, LinkError> {
        let joined = self.charter();
        let expected = joined.map(|charter| charter.id()).or(self.pin.filter(|_| !unpinned));
        let found = ClusterId::of(record);
        if let Some(expected) = expected.filter(|&expected| expected != found) {
            return Err(LinkError::wrong_cluster(found, expected));
        }
        if let Some(charter) = joined {
            return Ok(charter.clone());
        }
        let mut candidate = self.candidate.lock().unwrap_or_else(PoisonError::into_inner);
        let charter = match candidate.as_ref().filter(|charter| charter.id() == found) {
            Some(charter) => charter.clone(),
            None => Arc::new(Charter::parse(record.to_vec()).map_err(LinkError::refused)?),
        };
        let (settings, replicas) = (self.settings(), charter.layout().replicas());
        if settings.peers.are_founders() && replicas != settings.peers.count() {
            let listed = settings.peers.count();
            return Err(LinkError::refused(format!(
                "the cluster has {replicas} replicas, and `peers` lists {listed}"
            )));
        }
        settings.amend(&charter).map_err(LinkError::refused)?;
        Ok(candidate.insert(charter).clone())
    }

    /// Commits this process to a cluster. It fails if the process has joined another meanwhile.
    pub fn join(&self, charter: &Arc<Charter>) -> Result<(), LinkError> {
        let joined = self.charter.get_or_init(|| charter.clone());
        if joined.id() != charter.id() {
            return Err(LinkError::wrong_cluster(charter.id(), joined.id()));
        }
        self.learn(Arc::new(View::genesis(joined.layout())));
        // A reload may have brought an amendment since `recognise`. A bad one revokes nothing.
        _ = announcing(&self.amended, joined, || self.settings().amend(joined));
        Ok(())
    }

    /// Ends when an amendment is learned after this call. A link to a replica must end with it,
    /// because the new policy may no longer allow that replica. Call it before the handshake.
    pub fn policy_changed(&self) -> impl Future<Output = LinkError> + use<> {
        let mut amended = self.amended.subscribe();
        async move {
            _ = amended.changed().await;
            LinkError::unreachable("the attestation policy has changed")
        }
    }

    fn settings(&self) -> Arc<Settings> {
        self.settings.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Runs `work`, and tells all links if it has put an amendment in force.
fn announcing<T>(amended: &watch::Sender<()>, charter: &Charter, work: impl FnOnce() -> T) -> T {
    let serial = || charter.verifier().map(|verifier| verifier.serial());
    let (before, output) = (serial(), work());
    amended.send_if_modified(|()| serial() > before);
    output
}

/// A device can appear after the process has started, and a host can deny it for a while.
fn attestation_error(config: &Config, error: &rexkv_attest::Error) -> ConfigError {
    use rexkv_attest::Error::{File, Provider};
    config.error(error).passing_if(matches!(error, Provider(_) | File { .. }))
}

impl Settings {
    fn load(config: &Config) -> Result<Self, ConfigError> {
        let amendment = config.amendment.as_deref().map(|path| {
            Amendment::from_text(&read_text(path)?)
                .map_err(|error| ConfigError::in_file(path, error))
        });
        let amendment = amendment.transpose()?;
        let attester = config.attestation.as_ref().map(|provider| {
            Attester::new(provider, amendment.clone())
                .map_err(|error| attestation_error(config, &error))
        });
        let (attester, peers) = (attester.transpose()?.map(Arc::new), config.peers.clone());
        Ok(Self { tls: Tls::load(config)?, peers, amendment, attester })
    }

    fn amend(&self, charter: &Charter) -> Result<(), String> {
        match (&self.amendment, charter.verifier()) {
            (None, _) => Ok(()),
            (Some(amendment), Some(verifier)) => verifier
                .learn(amendment)
                .map_err(|rejection| format!("the config's amendment is refused: {rejection}")),
            (Some(_), None) => Err("the config has an amendment, but the cluster no policy".into()),
        }
    }
}
