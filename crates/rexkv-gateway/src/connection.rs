//! Moves one connection's bytes, within bounds that hold whatever the client does.

use std::future::{pending, poll_fn};
use std::io;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use crate::Shared;
use crate::failure::Failure;
use crate::pipeline::Pipeline;
use crate::resp::{Output, Parser, Reply};
use crate::session::{Action, Session};

/// With this much unread, a connection's commands wait. It is generous because many clients write
/// a whole pipeline before they read any of it.
const UNREAD_BYTES: usize = 32 << 20;
/// With this much unread in all, each connection's allowance shrinks to the next.
const TOTAL_UNREAD_BYTES: usize = 256 << 20;
const SCARCE_UNREAD_BYTES: usize = 64 << 10;
/// How long a client that is holding things up may go without reading.
const STALL_TIME: Duration = Duration::from_secs(5);
const LOGIN_TIME: Duration = Duration::from_secs(30);
/// A closed connection is read until it has been quiet for the first, and at most for the second.
const QUIET_TIME: Duration = Duration::from_millis(250);
const LINGER_TIME: Duration = Duration::from_secs(5);
const READ_BYTES: usize = 16 << 10;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

struct Connection<'a> {
    shared: &'a Shared,
    session: Session<'a>,
    parser: Parser,
    pipeline: Pipeline<'a>,
    input: BytesMut,
    /// Whether a large request has stretched `input`.
    stretched: bool,
    output: Output,
    /// This connection's part of the gateway's total.
    unread_bytes: usize,
    /// No more commands are taken. Those already taken are still answered.
    closing: bool,
}

pub(crate) async fn serve(shared: &Shared, mut stream: impl Stream) -> io::Result<()> {
    Connection::new(shared).run(&mut stream).await?;
    close(stream).await
}

/// A socket that is closed with input unread is reset, which can destroy the last replies.
pub(crate) async fn close(mut stream: impl Stream) -> io::Result<()> {
    let linger = async {
        stream.shutdown().await?;
        let mut discarded = vec![0; READ_BYTES];
        while timeout(QUIET_TIME, stream.read(&mut discarded)).await?? > 0 {}
        Ok(())
    };
    timeout(LINGER_TIME, linger).await?
}

impl<'a> Connection<'a> {
    fn new(shared: &'a Shared) -> Self {
        Self {
            shared,
            session: Session::new(shared),
            parser: Parser::default(),
            pipeline: Pipeline::new(shared),
            input: BytesMut::new(),
            stretched: false,
            output: Output::default(),
            unread_bytes: 0,
            closing: false,
        }
    }

    async fn run(mut self, stream: &mut impl Stream) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let mut draining = pin!(self.shared.drain_begun());
        let login_deadline = Instant::now() + LOGIN_TIME;
        let (mut stall_deadline, mut flushed, mut input_ended) = (None, true, false);
        loop {
            let allowance = self.allowance();
            let wants_input = self.take_commands(allowance);
            self.count_unread();
            let sending = !self.output.is_empty() || !flushed;
            if self.closing && !sending && self.pipeline.is_empty() {
                return Ok(());
            }
            let holding_up = sending && (self.closing || self.unread_bytes >= allowance);
            stall_deadline =
                holding_up.then(|| stall_deadline.unwrap_or_else(|| Instant::now() + STALL_TIME));
            let login = (!self.session.is_authenticated()).then_some(login_deadline);
            if wants_input {
                self.prepare_input();
            }

            tokio::select! {
                biased;
                () = &mut draining, if !self.closing => self.closing = true,
                () = until(login) => return Err(io::ErrorKind::TimedOut.into()),
                () = poll_fn(|context| self.pipeline.poll_progress(context)) => {}
                sent = send(&mut writer, &mut self.output), if sending => {
                    (flushed, stall_deadline) = (sent?, None);
                }
                () = until(stall_deadline) => {
                    self.on_stall()?;
                    stall_deadline = None;
                }
                read = reader.read_buf(&mut self.input), if wants_input && !input_ended => {
                    input_ended = read? == 0;
                    self.closing |= input_ended;
                }
            }
        }
    }

    fn allowance(&self) -> usize {
        let scarce = self.shared.counters.unread_bytes.load(Relaxed) >= TOTAL_UNREAD_BYTES;
        if scarce || !self.session.is_authenticated() { SCARCE_UNREAD_BYTES } else { UNREAD_BYTES }
    }

    /// Takes commands while there is room for them, and returns whether to read more.
    fn take_commands(&mut self, allowance: usize) -> bool {
        let wants_input = loop {
            self.pipeline.deliver(&mut self.output, allowance);
            if self.closing {
                // A client that is blocked in a write would never get to read its replies.
                self.input.clear();
                break true;
            }
            let unread = self.output.len() + self.pipeline.reply_bytes();
            if unread >= allowance || !self.pipeline.has_room() {
                break false;
            }
            match self.parser.parse(&mut self.input, self.session.limits()) {
                Ok(Some(request)) => self.take(&request),
                Ok(None) => break true,
                Err(error) => self.end_with(Reply::error(format!("ERR Protocol error: {error}"))),
            }
        };
        self.pipeline.start();
        wants_input
    }

    fn take(&mut self, request: &[Bytes]) {
        match self.session.handle(request, !self.input.is_empty()) {
            Action::Run(operation) => {
                let request_bytes = request.iter().map(Bytes::len).sum();
                self.pipeline.push(operation, self.session.protocol(), request_bytes);
            }
            Action::Reply(reply) => self.pipeline.push_reply(reply, self.session.protocol()),
            Action::Close(Some(reply)) => self.end_with(reply),
            Action::Close(None) => self.closing = true,
        }
    }

    fn end_with(&mut self, reply: Reply) {
        self.pipeline.push_reply(reply, self.session.protocol());
        self.closing = true;
    }

    /// The first stall ends the commands, and the second the connection.
    fn on_stall(&mut self) -> io::Result<()> {
        if self.closing {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.shared.turn_away("it does not read its replies");
        let reason = "too many replies are unread, so this command and those behind it were not \
                      run; send shorter pipelines";
        self.end_with(Failure::NotApplied(reason.into()).into());
        Ok(())
    }

    fn prepare_input(&mut self) {
        if self.stretched && self.input.is_empty() {
            (self.input, self.stretched) = (BytesMut::new(), false);
        }
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
            self.stretched |= self.input.capacity() > 16 * READ_BYTES;
        }
    }

    fn count_unread(&mut self) {
        let now = self.output.len() + self.pipeline.reply_bytes();
        let change = now.wrapping_sub(std::mem::replace(&mut self.unread_bytes, now));
        if change != 0 {
            self.shared.counters.unread_bytes.fetch_add(change, Relaxed);
        }
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.shared.counters.unread_bytes.fetch_sub(self.unread_bytes, Relaxed);
    }
}

/// One step of sending, which is safe to cancel. Returns whether TLS holds nothing back either.
async fn send(writer: &mut (impl AsyncWrite + Unpin), output: &mut Output) -> io::Result<bool> {
    if output.is_empty() {
        return writer.flush().await.map(|()| true);
    }
    match writer.write(output.front()).await? {
        0 => return Err(io::ErrorKind::WriteZero.into()),
        count => output.advance(count),
    }
    Ok(false)
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => pending().await,
    }
}
