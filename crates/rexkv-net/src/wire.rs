//! The messages of a link. Fields and variants are encoded by position: never reorder
//! or change them. `docs/wire.md` says how the format evolves.

use rexkv_proto::encoding::bounded;
use rexkv_proto::message::{BATCH_ITEMS, Entry, PeerReply, PeerRequest, Reply, Request};
pub use rexkv_proto::replica::Wire;
use rexkv_proto::revival::Revival;
use rexkv_proto::{BootNonce, Key, Value};
use serde::{Deserialize, Serialize};

use crate::ClusterId;

/// TLS negotiates the version, so frames carry none.
pub const ALPN: &[u8] = b"rexkv/1";
/// Version 2 only adds variants. The first of these that both ends know is used.
pub const VERSIONS: [(&[u8], Wire); 2] = [(b"rexkv/2", Wire::V2), (ALPN, Wire::V1)];

/// The first frame of a link, from the replica that accepted it: a welcome, or why not.
pub type Greeting = Result<Welcome, String>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    pub nonce: BootNonce,
    /// The genesis record, once the replica has one.
    pub record: Option<Vec<u8>>,
    pub evidence: Option<Vec<u8>>,
}

/// The dialler's answer. Requests may follow it at once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// Protocol messages are served only if this is the cluster of the welcome.
    pub cluster: Option<ClusterId>,
    /// A dialling replica's boot nonce and evidence.
    pub evidence: Option<(BootNonce, Vec<u8>)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToReplica {
    Request(Request),
    Peer(PeerRequest),
    Status,
    Admin(Admin),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Admin {
    /// Join the cluster of this record. `replace_pin` overrides the replica's own pin.
    Init {
        record: Vec<u8>,
        replace_pin: bool,
    },
    /// Before genesis: forget anything loaded so far, and take the `Load`s that follow.
    BeginLoad,
    Load(#[serde(deserialize_with = "bounded::<_, _, BATCH_ITEMS>")] Vec<(Key, Value)>),
    /// Set a damaged log aside, and copy the state from the peers.
    Refill,
    /// For salvage: a range of whatever this replica holds, whatever its condition.
    Dump {
        after: Option<Key>,
    },
    /// From version 2 on: what SIGHUP does.
    Reload,
    /// From version 2 on.
    Revive(Revival),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum FromReplica {
    Reply(Reply),
    Peer(PeerReply),
    /// A [`Status`](crate::status::Status) as JSON, which can gain fields within one version.
    Status(String),
    Done,
    Range {
        #[serde(deserialize_with = "bounded::<_, _, BATCH_ITEMS>")]
        entries: Vec<Entry>,
        more: bool,
    },
    /// This and `Busy` are the last frame of their link.
    Refused(String),
    /// The replica has no room for another client's link.
    Busy,
}
