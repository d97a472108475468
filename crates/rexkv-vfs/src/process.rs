//! State that the connections of one process share, and that a forked child must not.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use nix::sys::signal::{SigSet, SigmaskHow};
use rexkv_client::blocking::Client;

use crate::error::{Error, Kind};
use crate::settings::Cluster;

/// A value that begins afresh in each forked child. The parent's is neither locked nor dropped
/// there: its threads are gone, and its descriptors may have been closed and reused.
pub(crate) struct PerProcess<T>(OnceLock<Box<Generation<T>>>);

struct Generation<T> {
    process: u32,
    value: Mutex<T>,
    child: PerProcess<T>,
}

impl<T: Default> PerProcess<T> {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        let process = std::process::id();
        let fresh =
            || Box::new(Generation { process, value: Mutex::default(), child: Self::new() });
        let mut generation = self.0.get_or_init(fresh);
        // An ancestor that has ended may have had the same id, so only the last one counts.
        while generation.process != process || generation.child.0.get().is_some() {
            generation = generation.child.0.get_or_init(fresh);
        }
        generation.value.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A client outlives its connections, since many programs open one for each request.
pub(crate) fn client(cluster: &Cluster) -> Result<Client, Error> {
    static CLIENTS: PerProcess<Vec<(PathBuf, Client)>> = PerProcess::new();
    let mut clients = CLIENTS.lock();
    if let Some((_, client)) = clients.iter().find(|(config, _)| *config == cluster.config) {
        return Ok(client.with_timeout(cluster.timeout));
    }
    // The client's thread inherits this mask. So it takes none of the program's signals, and its
    // write to a replica that has died raises no SIGPIPE, which would end a C program.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let client = Client::connect(&cluster.config);
    mask.thread_set_mask()?;
    let client = client.map_err(|error| Error::new(Kind::Usage, error))?;
    clients.push((cluster.config.clone(), client.clone()));
    Ok(client.with_timeout(cluster.timeout))
}
