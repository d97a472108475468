//! The links on which this replica asks its peers, and the timer behind its retransmissions.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rexkv_net::wire::{FromReplica, ToReplica};
use rexkv_net::{Backoff, Link, LinkError};
use rexkv_proto::ReplicaId;

use crate::membership::Source;
use crate::node::Node;

/// An idle link is written to this often. Where TCP has no keepalive, as in some library OSes, only
/// a write shows that the other end is gone, and a recovery would otherwise wait on it for ever.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub(crate) async fn maintain(node: Arc<Node>, peer: ReplicaId) {
    let mut backoff = Backoff::default();
    let mut logged = None;
    loop {
        let began = Instant::now();
        let Err(problem) = serve(&node, peer).await;
        if matches!(problem, LinkError::Refused(_)) && logged.as_ref() != Some(&problem) {
            tracing::warn!(
                "no link to replica {peer} ({}): {problem}",
                node.endpoint.address(peer)
            );
            logged = Some(problem.clone());
        }
        node.link_problems()[peer.index()] = Some(problem);
        tokio::time::sleep(backoff.after(began.elapsed())).await;
    }
}

pub(crate) async fn keep_time(node: Arc<Node>) {
    loop {
        let changed = node.changed.notified();
        let alarm = node.with_replica(|replica| {
            replica.handle_timeout(node.now());
            replica.poll_timeout()
        });
        match alarm.flatten() {
            Some(alarm) => {
                _ = tokio::time::timeout(alarm.saturating_sub(node.now()), changed).await
            }
            None => changed.await,
        }
    }
}

async fn serve(node: &Node, peer: ReplicaId) -> Result<Infallible, LinkError> {
    let policy_changed = node.endpoint.policy_changed();
    let (Link { mut reader, mut writer, wire }, charter) = node.endpoint.connect(peer).await?;
    node.join(&charter, Source::Peer)?;
    node.link_problems()[peer.index()] = None;
    node.with_replica(|replica| replica.handle_connected(peer, wire));

    let receive = async {
        loop {
            match reader.next().await? {
                FromReplica::Peer(reply) => {
                    node.with_replica(|replica| replica.handle_peer_reply(peer, reply));
                }
                FromReplica::Status(_) => {}
                other => return Err(LinkError::unexpected(other)),
            }
        }
    };
    let send = async {
        loop {
            match node.with_replica(|replica| replica.poll_peer_request(peer)).flatten() {
                Some(request) => writer.send(&ToReplica::Peer(request)).await?,
                None => {
                    let work = node.has_requests[peer.index()].notified();
                    if tokio::time::timeout(HEARTBEAT, work).await.is_err() {
                        writer.send(&ToReplica::Status).await?;
                    }
                }
            }
        }
    };
    tokio::select! {
        biased;
        reason = policy_changed => Err(reason),
        ended = send => ended,
        ended = receive => ended,
    }
}
