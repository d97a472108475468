//! What one connection has negotiated, and what each of its requests leads to.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::command::{self, COMMANDS, Command, Kind, is, keyword, syntax_error, wrong_arity};
use crate::operation::{Operation, number};
use crate::resp::{Limits, Protocol, Reply, integer};
use crate::{Shared, about};

const NAME_BYTES: usize = 1024;

pub(crate) struct Session<'a> {
    shared: &'a Shared,
    id: u64,
    name: Option<Vec<u8>>,
    protocol: Protocol,
    authenticated: bool,
    transaction: Transaction,
}

pub(crate) enum Action {
    Reply(Reply),
    Run(Operation),
    /// Nothing behind it is run.
    Close(Option<Reply>),
}

/// Clients send a whole transaction before they read the refusal of its `MULTI`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Transaction {
    None,
    /// Everything is refused, up to `EXEC` or `DISCARD`.
    Refused,
    /// Writes that arrived with the transaction's end may count on it, so they are refused too.
    JustEnded,
}

impl<'a> Session<'a> {
    pub fn new(shared: &'a Shared) -> Self {
        Self {
            shared,
            id: shared.counters.sessions.fetch_add(1, Relaxed) + 1,
            name: None,
            protocol: Protocol::Resp2,
            authenticated: shared.password.is_none(),
            transaction: Transaction::None,
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    pub fn limits(&self) -> &'static Limits {
        if self.authenticated { &Limits::NORMAL } else { &Limits::UNAUTHENTICATED }
    }

    /// `followed` says whether more input has already arrived behind the request.
    pub fn handle(&mut self, request: &[Bytes], followed: bool) -> Action {
        let action = self.dispatch(&request[0], &request[1..]).unwrap_or_else(Action::Reply);
        if self.transaction == Transaction::JustEnded && !followed {
            self.transaction = Transaction::None;
        }
        action
    }

    fn dispatch(&mut self, name: &[u8], arguments: &[Bytes]) -> Result<Action, Reply> {
        if looks_like_http(name, arguments) {
            self.shared.turn_away("it sent HTTP, which a web page can be made to do");
            return Ok(Action::Close(None));
        }
        let index = command::find(name).ok_or_else(|| command::unknown(name, arguments))?;
        let command = &COMMANDS[index];
        self.shared.counters.commands[index].fetch_add(1, Relaxed);
        command.check_arity(arguments)?;
        if command.name == "quit" {
            return Ok(Action::Close(Some(Reply::OK)));
        }
        if !self.authenticated && !matches!(command.name, "auth" | "hello") {
            return Err(Reply::error("NOAUTH Authentication required."));
        }
        self.screen_transaction(command)?;
        match command.kind {
            Kind::Refused(reason) => Err(Reply::error(reason)),
            Kind::Local => self.answer(command.name, arguments).map(Action::Reply),
            Kind::List | Kind::Read(_) | Kind::Write(_) => {
                let operation = Operation::parse(command.name, arguments)?;
                let writes = matches!(command.kind, Kind::Write(_));
                let check = |key: &Bytes| self.shared.store.check(key, writes);
                let checked = command.keys(arguments).try_for_each(check);
                checked.map_err(|failure| self.shared.report(failure, 1))?;
                Ok(Action::Run(operation))
            }
        }
    }

    /// An error is the command's whole reply.
    fn screen_transaction(&mut self, command: &Command) -> Result<(), Reply> {
        match (self.transaction, command.name) {
            (_, "multi") => {
                self.transaction = Transaction::Refused;
                Ok(())
            }
            (Transaction::Refused, "exec") => {
                self.transaction = Transaction::JustEnded;
                Err(Reply::error("EXECABORT Transaction discarded because of previous errors."))
            }
            (Transaction::Refused, "discard") => {
                self.transaction = Transaction::JustEnded;
                Err(Reply::OK)
            }
            (Transaction::Refused, _) => Err(Reply::error(
                "ERR not run, because MULTI was refused; nothing runs until EXEC or DISCARD",
            )),
            (Transaction::JustEnded, _) if matches!(command.kind, Kind::Write(_)) => {
                Err(Reply::error("ERR not run, because it was sent behind a refused MULTI"))
            }
            _ => Ok(()),
        }
    }

    fn answer(&mut self, name: &str, arguments: &[Bytes]) -> Result<Reply, Reply> {
        match (name, arguments) {
            ("ping", []) => Ok(Reply::Status("PONG")),
            ("ping" | "echo", [text]) => Ok(Reply::Bulk(text.clone())),
            ("hello", _) => self.hello(arguments),
            ("auth", [_]) if self.shared.password.is_none() => Err(Reply::error(
                "ERR AUTH <password> called without any password configured for the default \
                 user. Are you sure your configuration is correct?",
            )),
            ("auth", [password]) => self.authenticate(b"default", password).map(|()| Reply::OK),
            ("auth", [user, password]) => self.authenticate(user, password).map(|()| Reply::OK),
            ("auth", _) => Err(syntax_error()),
            ("select", [index]) => match number(index)? {
                0 => Ok(Reply::OK),
                _ => Err(Reply::error("ERR DB index is out of range")),
            },
            ("client", [verb, rest @ ..]) => self.client(verb, rest),
            ("config", [verb, rest @ ..]) => about::config(self.shared, verb, rest),
            ("command", _) => about::command(arguments),
            ("info", sections) => Ok(about::info(self.shared, sections)),
            _ => Err(wrong_arity(name)),
        }
    }

    fn authenticate(&mut self, user: &[u8], attempt: &[u8]) -> Result<(), Reply> {
        let right = self.shared.password.as_ref().is_none_or(|password| password.is(attempt));
        if right && user == b"default" {
            self.authenticated = true;
            return Ok(());
        }
        self.shared.counters.wrong_passwords.fetch_add(1, Relaxed);
        Err(Reply::error("WRONGPASS invalid username-password pair or user is disabled."))
    }

    fn hello(&mut self, arguments: &[Bytes]) -> Result<Reply, Reply> {
        let protocol = match arguments.first().map(|version| integer(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Reply::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Reply::error("ERR Protocol version is not an integer or out of range"));
            }
        };
        let (mut options, mut login, mut name) = (arguments.get(1..).unwrap_or(&[]), None, None);
        loop {
            options = match options {
                [] => break,
                [option, user, password, rest @ ..] if is(option, "auth") => {
                    login = Some((user, password));
                    rest
                }
                [option, given, rest @ ..] if is(option, "setname") => {
                    name = Some(given);
                    rest
                }
                [option, ..] => {
                    let option = command::quote(option);
                    return Err(Reply::error(format!("ERR Syntax error in HELLO option {option}")));
                }
            };
        }
        if let Some((user, password)) = login {
            self.authenticate(user, password)?;
        }
        if !self.authenticated {
            return Err(Reply::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO AUTH <user> <pass> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            ));
        }
        if let Some(name) = name {
            self.set_name(name)?;
        }
        self.protocol = protocol;
        Ok(about::hello(self.id, protocol))
    }

    fn client(&mut self, verb: &[u8], arguments: &[Bytes]) -> Result<Reply, Reply> {
        match (keyword(verb).as_str(), arguments) {
            ("id", []) => Ok(Reply::Integer(self.id as i64)),
            ("getname", []) => Ok(self.name.clone().into()),
            ("setname", [name]) => self.set_name(name).map(|()| Reply::OK),
            // The library's name and version, which only `CLIENT LIST` would show.
            ("setinfo", [_, _]) => Ok(Reply::OK),
            (verb @ ("id" | "getname" | "setname" | "setinfo"), _) => {
                Err(wrong_arity(&format!("client|{verb}")))
            }
            _ => Err(command::unknown_subcommand(verb, "CLIENT ID, GETNAME, SETNAME and SETINFO")),
        }
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Reply> {
        if name.len() > NAME_BYTES {
            return Err(Reply::error(format!(
                "ERR a name must be at most {NAME_BYTES} bytes long"
            )));
        }
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(Reply::error(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        self.name = (!name.is_empty()).then(|| name.to_vec());
        Ok(())
    }
}

/// A browser can be made to post to loopback, and the lines of its body would run as commands.
fn looks_like_http(name: &[u8], arguments: &[Bytes]) -> bool {
    const METHODS: [&str; 6] = ["get", "head", "put", "patch", "delete", "options"];
    let request_line = matches!(arguments, [_, version] if version.starts_with(b"HTTP/"))
        && METHODS.iter().any(|method| is(name, method));
    request_line || is(name, "post") || is(name, "host:")
}
