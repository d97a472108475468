//! Running the `rexkv` binary.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

/// A child that is killed and reaped when this is dropped.
pub struct Process(pub Child);

#[must_use]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// `REXKV_TEST_BINARY` puts another build, such as a release, under the same tests.
pub fn binary() -> String {
    std::env::var("REXKV_TEST_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_rexkv").into())
}

pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(binary());
    command.args(arguments).env_remove("REXKV_CONFIG").env_remove("NOTIFY_SOCKET");
    command
}

pub fn rexkv(arguments: &[&str]) -> Ran {
    run(&mut command(arguments), b"")
}

pub fn run(command: &mut Command, stdin: &[u8]) -> Ran {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || _ = input.write_all(stdin));
        child.wait_with_output().unwrap()
    });
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    Ran { code: output.status.code(), stdout: output.stdout, stderr }
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// A size from `/proc`, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let (_, rest) = status.split_once(&format!("{field}:")).unwrap();
        rest.split_whitespace().next().unwrap().parse::<usize>().unwrap() << 10
    }

    /// Waits for the process to end by itself.
    pub fn exit_code(&mut self) -> Option<i32> {
        super::eventually("the process to exit", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{}", self.transcript());
        self
    }

    /// Asserts success, with exactly this on stdout.
    #[track_caller]
    pub fn prints(&self, expected: &str) -> &Self {
        assert_eq!(self.exits(0).text(), expected, "{}", self.stderr);
        self
    }

    /// Asserts that stdout or stderr contains `part`.
    #[track_caller]
    pub fn says(&self, part: &str) -> &Self {
        assert!(self.transcript().contains(part), "{part:?} is not in:\n{}", self.transcript());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|_| panic!("{}", self.transcript()))
    }

    fn transcript(&self) -> String {
        format!("{}{}", self.text(), self.stderr)
    }
}
