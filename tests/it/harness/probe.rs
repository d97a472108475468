//! Asking a process's HTTP endpoints, as a probe or Prometheus would.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{PATIENCE, eventually, free_address};

pub struct Probe {
    /// For the process's `--http`.
    pub address: String,
}

impl Probe {
    pub fn new() -> Self {
        Self { address: free_address() }
    }

    /// The status code and the body. It waits for the process to listen.
    pub fn ask(&self, method: &str, path: &str) -> (u16, String) {
        let mut socket = None;
        eventually("the HTTP port to open", || {
            socket = TcpStream::connect(&self.address).ok();
            socket.is_some()
        });
        let (mut socket, mut response) = (socket.unwrap(), String::new());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = format!("{method} {path} HTTP/1.1\r\nHost: test\r\n\r\n");
        socket.write_all(request.as_bytes()).unwrap();
        socket.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        self.ask("GET", path)
    }

    /// The value of the one sample of this name whose labels contain `label`.
    #[track_caller]
    pub fn metric(&self, name: &str, label: &str) -> u64 {
        let (text, start) = (self.get("/metrics").1, format!("{name}{{"));
        let samples = text.lines().filter(|line| line.starts_with(&start) && line.contains(label));
        let [sample] = samples.collect::<Vec<_>>()[..] else { panic!("{name} {label}:\n{text}") };
        sample.rsplit(' ').next().unwrap().parse().unwrap()
    }
}
