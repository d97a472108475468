//! Serves one accepted link.
//!
//! It reads no further while replies wait for the disk or the socket. That is what bounds the
//! memory that a slow reader can hold, and what lets requests pile up into batches.

use std::io;
use std::sync::atomic::Ordering;

use rexkv_net::wire::{FromReplica, ToReplica};
use rexkv_net::{Accepted, Link, Role};
use rexkv_proto::Access;
use rexkv_proto::message::{Answer, BATCH_BYTES, PeerAnswer, PeerReply, Reply, Request};
use rexkv_proto::replica::Held;

use crate::node::Node;

/// The most replies of one link that share a sync.
const HELD_REPLIES: usize = 8;

struct Connection<'a> {
    node: &'a Node,
    link: Link,
    held: Vec<Held<FromReplica>>,
}

pub(crate) async fn serve(
    node: &Node,
    Accepted { link, role, member }: Accepted,
) -> io::Result<()> {
    let mut connection = Connection { node, link, held: Vec::new() };
    let access = role.access();
    let mut draining = node.draining.subscribe();
    let mut drain = std::pin::pin!(async { _ = draining.wait_for(|&draining| draining).await });
    loop {
        let mut next = tokio::select! {
            biased;
            () = &mut drain => return connection.link.writer.close().await,
            message = connection.link.reader.next() => Some(message?),
        };
        while let Some(message) = next {
            if let Err(reason) = connection.handle(message, &role, access.as_ref(), member).await? {
                connection.link.writer.push(&FromReplica::Refused(reason));
                return connection.flush().await;
            }
            next = connection.link.reader.buffered()?;
        }
        connection.flush().await?;
    }
}

impl Connection<'_> {
    /// The inner error is a refusal, which ends the link.
    async fn handle(
        &mut self,
        message: ToReplica,
        role: &Role,
        access: Option<&Access>,
        member: bool,
    ) -> io::Result<Result<(), String>> {
        let node = self.node;
        match (message, role, access) {
            (ToReplica::Status, ..) => {
                let json = serde_json::to_string(&node.status())?;
                self.push(&FromReplica::Status(json)).await?;
            }
            (ToReplica::Admin(command), Role::Admin, _) => match node.handle_admin(command).await {
                Ok(answer) => self.push(&answer).await?,
                Err(reason) => return Ok(Err(reason)),
            },
            (ToReplica::Request(_) | ToReplica::Peer(_), ..) if !member => {
                return Ok(Err("wrong cluster: the link was not opened for this one".into()));
            }
            (ToReplica::Request(request), _, Some(access)) => self.answer(access, request).await?,
            // The certificate says who is asking, so only replica i speaks for replica i.
            (ToReplica::Peer(request), &Role::Replica(from), _) => {
                let id = request.id;
                match node.with_replica(|replica| replica.handle_peer_request(from, request)) {
                    Some(held) => self.hold(held.map(FromReplica::Peer)).await?,
                    None => {
                        let reply = PeerReply { id, answer: PeerAnswer::NotReady };
                        self.push(&FromReplica::Peer(reply)).await?;
                    }
                }
            }
            _ => return Ok(Err(format!("wrong role: {role} may not send this kind of message"))),
        }
        Ok(Ok(()))
    }

    async fn answer(&mut self, access: &Access, request: Request) -> io::Result<()> {
        self.node.counters.requests.fetch_add(request.items.len() as u64, Ordering::Relaxed);
        let mut items = request.items.into_iter();
        while items.len() > 0 {
            match self.node.with_replica(|replica| replica.handle_request(access, &mut items)) {
                Some(held) => self.hold(held.map(FromReplica::Reply)).await?,
                None => {
                    let items = items.by_ref().map(|(id, _)| (id, Answer::NotReady)).collect();
                    let reply = Reply { crash_vector: Default::default(), items };
                    self.push(&FromReplica::Reply(reply)).await?;
                }
            }
        }
        Ok(())
    }

    async fn hold(&mut self, reply: Held<FromReplica>) -> io::Result<()> {
        self.held.push(reply);
        if self.held.len() >= HELD_REPLIES || self.node.storage.is_none() {
            self.release_all().await?;
        }
        Ok(())
    }

    async fn release_all(&mut self) -> io::Result<()> {
        let mut held = std::mem::take(&mut self.held);
        for reply in held.drain(..) {
            let reply = self.node.release(reply).await;
            self.push(&reply).await?;
        }
        self.held = held;
        Ok(())
    }

    async fn push(&mut self, message: &FromReplica) -> io::Result<()> {
        self.link.writer.push(message);
        if self.link.writer.pending_bytes() >= BATCH_BYTES {
            self.link.writer.flush().await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.release_all().await?;
        self.link.writer.flush().await
    }
}
