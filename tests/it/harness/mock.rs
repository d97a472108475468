//! A stand-in for a replica, with its certificate, that says what a test tells it to.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use rexkv_net::frame::{decode, encode};
use rexkv_net::wire::{Greeting, Hello, ToReplica, VERSIONS, Welcome, Wire};
use rexkv_net::{Config, Endpoint, load_certificates, load_key, provider};
use rexkv_proto::ReplicaId;
use rexkv_proto::message::Ask;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::{Cluster, free_address, runtime};

pub struct Mock {
    address: String,
    stopping: Arc<AtomicBool>,
    listener: Option<JoinHandle<()>>,
}

struct Frames(StreamOwned<ServerConnection, TcpStream>);

impl Cluster {
    pub fn config(&self, name: &str) -> Config {
        Config::load(&self.path(&format!("{name}.toml"))).unwrap()
    }

    /// What replica `id` says first on a link.
    pub fn welcome(&self, id: usize) -> Welcome {
        let endpoint = Endpoint::new(&self.config("admin")).unwrap();
        runtime().block_on(endpoint.dial(ReplicaId::new(id).unwrap())).unwrap().welcome
    }

    /// Takes the place of replica `id`, which must not run, and says nothing but `greeting`.
    pub fn stand_in(&self, id: usize, greeting: Greeting) -> Mock {
        self.stand_in_on(Wire::V1, id, greeting)
    }

    pub fn stand_in_on(&self, wire: Wire, id: usize, greeting: Greeting) -> Mock {
        self.mock(wire, id, self.peers[id - 1].clone(), move |frames| {
            frames.send(&greeting)?;
            if wire == Wire::V2 {
                frames.send(&None::<()>)?;
            }
            io::copy(&mut frames.0, &mut io::sink()).map(drop)
        })
    }

    /// Makes the client config `relayed`, which reaches replica 1 directly and replica 2 through a
    /// relay. The relay loses each request of which `passes` says no.
    pub fn relay(&self, passes: impl Fn(&Ask) -> bool + Send + Sync + 'static) -> Mock {
        let (welcome, config) = (self.welcome(2), self.config("client"));
        let mock = self.mock(Wire::V1, 2, free_address(), move |frames| {
            let mut replica = super::Raw::connect(&config, 2);
            frames.send(&Greeting::Ok(welcome.clone()))?;
            frames.next::<Hello>()?;
            loop {
                let ToReplica::Request(mut request) = frames.next()? else { return Ok(()) };
                request.items.retain(|(_, ask)| passes(ask));
                if !request.items.is_empty() {
                    let reply = replica.call(&ToReplica::Request(request));
                    frames.send(&reply.map_err(io::Error::other)?)?;
                }
            }
        });
        self.derive(&self.only(&[1, 2]), "relayed", &[(&self.peers[1], &mock.address)]);
        mock
    }

    fn mock(
        &self,
        wire: Wire,
        id: usize,
        address: String,
        talk: impl Fn(&mut Frames) -> io::Result<()> + Send + Sync + 'static,
    ) -> Mock {
        let Config { cert, key, .. } = self.config(&format!("replica-{id}"));
        let (cert, key) = (cert.unwrap(), key.unwrap());
        let tls = ServerConfig::builder_with_provider(provider());
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let (chain, key) = (load_certificates(&cert).unwrap(), load_key(&key).unwrap());
        let mut tls = tls.with_single_cert(chain, key).unwrap();
        let versions = VERSIONS.into_iter().filter(|version| version.1 == wire);
        tls.alpn_protocols = versions.map(|(name, _)| name.into()).collect();

        let (tls, talk, stopping) = (Arc::new(tls), Arc::new(talk), Arc::<AtomicBool>::default());
        let (listener, stop) = (TcpListener::bind(&address).unwrap(), stopping.clone());
        let listener = thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !stop.load(SeqCst)) {
                let stream = StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), socket);
                let talk = talk.clone();
                thread::spawn(move || talk(&mut Frames(stream)));
            }
        });
        Mock { address, stopping, listener: Some(listener) }
    }
}

impl Frames {
    fn send(&mut self, message: &impl serde::Serialize) -> io::Result<()> {
        let mut body = Vec::new();
        encode(message, &mut body);
        self.0.write_all(&[&(body.len() as u32).to_be_bytes()[..], &body].concat())?;
        self.0.flush()
    }

    fn next<T: serde::de::DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut length = [0; 4];
        self.0.read_exact(&mut length)?;
        let mut body = vec![0; u32::from_be_bytes(length) as usize];
        self.0.read_exact(&mut body)?;
        decode(&body)
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stopping.store(true, SeqCst);
        _ = TcpStream::connect(&self.address);
        _ = self.listener.take().unwrap().join();
    }
}
