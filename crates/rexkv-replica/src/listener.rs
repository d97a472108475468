//! Accepts connections, within bounds that strangers cannot use up.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rexkv_net::wire::FromReplica;
use rexkv_net::{LinkError, Role};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};

use crate::connection;
use crate::node::Node;

/// The most connections that have not shown a certificate yet. Beyond it the oldest is closed, so
/// that silent ones cannot keep an honest newcomer out.
const STRANGERS: usize = 512;

pub(crate) async fn accept(node: &Arc<Node>, listener: TcpListener, tasks: &mut JoinSet<()>) {
    let client_slots = Arc::new(Semaphore::new(node.config.replica.max_connections));
    let mut strangers: VecDeque<(AbortHandle, Arc<AtomicBool>)> = VecDeque::new();
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        strangers.retain(|(task, known)| !task.is_finished() && !known.load(Ordering::Relaxed));
        if strangers.len() >= STRANGERS
            && let Some((oldest, _)) = strangers.pop_front()
        {
            oldest.abort();
        }
        let known = Arc::new(AtomicBool::new(false));
        let task = tasks.spawn(admit(node.clone(), socket, known.clone(), client_slots.clone()));
        strangers.push_back((task, known));
    }
}

async fn admit(node: Arc<Node>, socket: TcpStream, known: Arc<AtomicBool>, slots: Arc<Semaphore>) {
    let from = socket.peer_addr().map_or_else(|_| "?".into(), |address| address.to_string());
    let mut draining = node.draining.subscribe();
    let policy_changed = node.endpoint.policy_changed();
    let accepted = tokio::select! {
        accepted = node.endpoint.accept(socket, || known.store(true, Ordering::Relaxed)) => accepted,
        _ = draining.wait_for(|&draining| draining) => return,
    };
    let mut accepted = match accepted {
        Ok(accepted) => accepted,
        Err(LinkError::Unreachable(_)) => return,
        Err(LinkError::Refused(reason)) => {
            // At the first few and then ever more rarely, because the dialler will keep trying.
            let count = node.counters.refused_links.fetch_add(1, Ordering::Relaxed) + 1;
            if count < 16 || count.is_power_of_two() {
                tracing::warn!("refused a link from {from} ({count} so far): {reason}");
            }
            return;
        }
    };
    // Peers and admins take no slot: clients must not be able to block a recovery.
    let slot = matches!(accepted.role, Role::Client(_)).then(|| slots.try_acquire());
    if matches!(slot, Some(Err(_))) {
        _ = accepted.link.writer.send(&FromReplica::Busy).await;
        return;
    }
    node.counters.connections.fetch_add(1, Ordering::Relaxed);
    let attested = matches!(accepted.role, Role::Replica(_));
    let served = tokio::select! {
        biased;
        _ = policy_changed, if attested => Ok(()),
        served = connection::serve(&node, accepted) => served,
    };
    if let Err(error) = served
        && error.kind() == std::io::ErrorKind::InvalidData
    {
        tracing::warn!("closed the link from {from}: {error}");
    }
    node.counters.connections.fetch_sub(1, Ordering::Relaxed);
}
