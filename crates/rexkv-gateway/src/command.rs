//! The table of commands.

use bytes::Bytes;

use self::Keys::{All, First, Pairs};
use crate::resp::Reply;

/// How much of a request an error repeats, as in Redis.
const QUOTED_BYTES: usize = 128;

#[derive(Debug)]
pub(crate) struct Command {
    /// In lower case.
    pub name: &'static str,
    /// Redis's convention: the name counts, and a negative number is a minimum.
    pub arity: i64,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The gateway answers it without the cluster.
    Local,
    List,
    Read(Keys),
    Write(Keys),
    /// Always refused, for this reason.
    Refused(&'static str),
}

/// Which arguments are keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    First,
    All,
    Pairs,
}

pub(crate) const NO_EXPIRY: &str =
    "ERR expiry is not supported, because the host owns the clock; nothing was changed";
pub(crate) const NO_TRANSACTIONS: &str = "ERR transactions are not supported, because nothing is atomic across keys; use SET with \
     IFEQ, or a pipeline without MULTI";

/// It is searched from the top, so the busiest come first.
pub(crate) const COMMANDS: &[Command] = &[
    row("get", 2, Kind::Read(First)),
    row("set", -3, Kind::Write(First)),
    row("incr", 2, Kind::Write(First)),
    row("incrby", 3, Kind::Write(First)),
    row("decr", 2, Kind::Write(First)),
    row("decrby", 3, Kind::Write(First)),
    row("del", -2, Kind::Write(All)),
    row("unlink", -2, Kind::Write(All)),
    row("setnx", 3, Kind::Write(First)),
    row("getset", 3, Kind::Write(First)),
    row("getdel", 2, Kind::Write(First)),
    row("append", 3, Kind::Write(First)),
    row("mset", -3, Kind::Write(Pairs)),
    row("msetnx", -3, Kind::Write(Pairs)),
    row("mget", -2, Kind::Read(All)),
    row("exists", -2, Kind::Read(All)),
    row("strlen", 2, Kind::Read(First)),
    row("type", 2, Kind::Read(First)),
    row("ttl", 2, Kind::Read(First)),
    row("pttl", 2, Kind::Read(First)),
    row("scan", -2, Kind::List),
    row("keys", 2, Kind::List),
    row("dbsize", 1, Kind::List),
    row("ping", -1, Kind::Local),
    row("echo", 2, Kind::Local),
    row("hello", -1, Kind::Local),
    row("auth", -2, Kind::Local),
    row("select", 2, Kind::Local),
    row("info", -1, Kind::Local),
    row("quit", -1, Kind::Local),
    row("client", -2, Kind::Local),
    row("command", -1, Kind::Local),
    row("config", -2, Kind::Local),
    // Any arity, so that even a malformed MULTI holds back what follows it.
    row("multi", -1, Kind::Refused(NO_TRANSACTIONS)),
    row("watch", -1, Kind::Refused(NO_TRANSACTIONS)),
    row("exec", -1, Kind::Refused("ERR EXEC without MULTI")),
    row("discard", -1, Kind::Refused("ERR DISCARD without MULTI")),
    row("setex", -1, Kind::Refused(NO_EXPIRY)),
    row("psetex", -1, Kind::Refused(NO_EXPIRY)),
    row("getex", -1, Kind::Refused(NO_EXPIRY)),
    row("expire", -1, Kind::Refused(NO_EXPIRY)),
    row("pexpire", -1, Kind::Refused(NO_EXPIRY)),
    row("expireat", -1, Kind::Refused(NO_EXPIRY)),
    row("pexpireat", -1, Kind::Refused(NO_EXPIRY)),
];

const fn row(name: &'static str, arity: i64, kind: Kind) -> Command {
    Command { name, arity, kind }
}

/// The command's place in [`COMMANDS`].
pub(crate) fn find(name: &[u8]) -> Option<usize> {
    COMMANDS.iter().position(|command| is(name, command.name))
}

/// Whether an argument is this keyword, in any case.
pub(crate) fn is(argument: &[u8], keyword: &str) -> bool {
    argument.eq_ignore_ascii_case(keyword.as_bytes())
}

/// A short argument in lower case, for matching against keywords.
pub(crate) fn keyword(argument: &[u8]) -> String {
    excerpt(argument, QUOTED_BYTES).to_ascii_lowercase()
}

impl Command {
    pub fn check_arity(&self, arguments: &[Bytes]) -> Result<(), Reply> {
        let given = arguments.len() as i64 + 1;
        let fits = if self.arity < 0 { given >= -self.arity } else { given == self.arity };
        if fits { Ok(()) } else { Err(wrong_arity(self.name)) }
    }

    /// The keys among arguments that have passed [`check_arity`](Self::check_arity).
    pub fn keys<'a>(&self, arguments: &'a [Bytes]) -> impl Iterator<Item = &'a Bytes> {
        let (count, step) = match self.kind {
            Kind::Read(keys) | Kind::Write(keys) => match keys {
                First => (1, 1),
                All => (arguments.len(), 1),
                Pairs => (arguments.len(), 2),
            },
            Kind::Local | Kind::List | Kind::Refused(_) => (0, 1),
        };
        arguments[..count].iter().step_by(step)
    }
}

pub(crate) fn wrong_arity(name: &str) -> Reply {
    Reply::error(format!("ERR wrong number of arguments for '{name}' command"))
}

pub(crate) fn syntax_error() -> Reply {
    Reply::error("ERR syntax error")
}

pub(crate) fn unknown(name: &[u8], arguments: &[Bytes]) -> Reply {
    let mut quoted = String::new();
    for argument in arguments {
        if quoted.len() >= QUOTED_BYTES {
            break;
        }
        quoted += &format!("'{}' ", excerpt(argument, QUOTED_BYTES - quoted.len()));
    }
    let name = quote(name);
    Reply::error(format!("ERR unknown command {name}, with args beginning with: {quoted}"))
}

pub(crate) fn unknown_subcommand(name: &[u8], known: &str) -> Reply {
    Reply::error(format!("ERR unknown subcommand {}. The gateway has {known}.", quote(name)))
}

pub(crate) fn quote(argument: &[u8]) -> String {
    format!("'{}'", excerpt(argument, QUOTED_BYTES))
}

/// Always UTF-8, because some clients drop a connection on an error line that is not.
fn excerpt(argument: &[u8], limit: usize) -> String {
    String::from_utf8_lossy(&argument[..argument.len().min(limit)]).into_owned()
}
