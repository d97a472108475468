//! One unreplicated Redis, and `redis-benchmark` for it and for the gateway.

use std::io::{BufWriter, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::process::{Process, free_ports, output, wait_for};

pub struct Redis {
    pub process: Process,
    pub port: u16,
}

impl Redis {
    pub fn start() -> Result<Self> {
        let port = free_ports(1)?[0];
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        let process = Process::spawn(command.stdout(Stdio::null()))?;
        wait_for("Redis", || TcpStream::connect(("127.0.0.1", port)).ok())?;
        Ok(Self { process, port })
    }
}

/// Stores 256 bytes under each of the 16-byte keys that `redis-benchmark` draws from.
pub fn fill(port: u16, keys: u32) -> Result<()> {
    let mut command = Command::new("redis-cli");
    command.args(["-p", &port.to_string(), "--pipe"]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut pipe = Process::spawn(&mut command)?;
    let (mut input, value) =
        (BufWriter::new(pipe.0.stdin.take().context("no stdin")?), "v".repeat(256));
    for key in 0..keys {
        write!(input, "*3\r\n$3\r\nSET\r\n$16\r\nkey:{key:012}\r\n$256\r\n{value}\r\n")?;
    }
    drop(input.into_inner()?);
    ensure!(pipe.0.wait()?.success(), "redis-cli --pipe failed");
    Ok(())
}

/// Requests a second, for the mix `put` or `get`.
pub fn benchmark(port: u16, mix: &str, flags: &str) -> Result<f64> {
    let line = format!("-p {port} -t {} --csv {flags}", mix.replace("put", "set"));
    let csv = output(Command::new("redis-benchmark").args(line.split(' ')))?;
    let rate = csv.lines().last().and_then(|line| line.split(',').nth(1));
    Ok(rate.context("redis-benchmark gave no rate")?.trim_matches('"').parse()?)
}
