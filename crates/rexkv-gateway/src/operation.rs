//! What the commands that need the cluster ask of it.

use bytes::Bytes;

use crate::command::{self, NO_EXPIRY, keyword, syntax_error};
use crate::glob::Glob;
use crate::resp::{Reply, integer};

pub(crate) const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
const DEFAULT_SCAN_COUNT: usize = 10;

pub(crate) enum Operation {
    OnKey(Bytes, OnKey),
    Wide(Wide),
}

pub(crate) enum OnKey {
    Get,
    Exists,
    Length,
    Type,
    Ttl,
    /// A plain write, which never waits for another client.
    Put(Bytes),
    PutIf(Bytes, Condition, Report),
    Delete,
    Take,
    Add(i64),
    Append(Bytes),
}

/// An operation on several keys, or on all.
pub(crate) enum Wide {
    Get(Vec<Bytes>),
    Exists(Vec<Bytes>),
    Delete(Vec<Bytes>),
    Scan(Scan),
    Keys(Glob),
    Count,
}

pub(crate) enum Condition {
    Always,
    Absent,
    Present,
    Equal(Bytes),
}

/// What a conditional write replies.
pub(crate) enum Report {
    OkOrNil,
    OneOrZero,
    Previous,
}

pub(crate) struct Scan {
    pub cursor: u64,
    pub pattern: Glob,
    pub count: usize,
    /// False if `TYPE` asks for something else.
    pub wants_strings: bool,
}

impl Operation {
    /// `arguments` have passed the command's check of arity.
    pub fn parse(name: &str, arguments: &[Bytes]) -> Result<Self, Reply> {
        let on_key = |operation| Self::OnKey(arguments[0].clone(), operation);
        Ok(match (name, arguments) {
            ("get", _) => on_key(OnKey::Get),
            ("set" | "mset", [_, value]) => on_key(OnKey::Put(value.clone())),
            ("set", [_, value, options @ ..]) => on_key(set(value.clone(), options)?),
            ("setnx" | "msetnx", [_, value]) => {
                on_key(OnKey::PutIf(value.clone(), Condition::Absent, Report::OneOrZero))
            }
            ("getset", [_, value]) => {
                on_key(OnKey::PutIf(value.clone(), Condition::Always, Report::Previous))
            }
            ("mset" | "msetnx", pairs) if pairs.len().is_multiple_of(2) => {
                return Err(Reply::error(
                    "ERR setting several keys at once is not supported, because nothing is atomic \
                     across keys; nothing was changed",
                ));
            }
            ("incr", _) => on_key(OnKey::Add(1)),
            ("decr", _) => on_key(OnKey::Add(-1)),
            ("incrby", [_, amount]) => on_key(OnKey::Add(number(amount)?)),
            ("decrby", [_, amount]) => match number(amount)?.checked_neg() {
                Some(amount) => on_key(OnKey::Add(amount)),
                None => return Err(Reply::error("ERR decrement would overflow")),
            },
            ("append", [_, tail]) => on_key(OnKey::Append(tail.clone())),
            ("getdel", _) => on_key(OnKey::Take),
            ("del" | "unlink", [_]) => on_key(OnKey::Delete),
            ("del" | "unlink", keys) => Self::Wide(Wide::Delete(keys.to_vec())),
            ("exists", [_]) => on_key(OnKey::Exists),
            ("exists", keys) => Self::Wide(Wide::Exists(keys.to_vec())),
            ("mget", keys) => Self::Wide(Wide::Get(keys.to_vec())),
            ("strlen", _) => on_key(OnKey::Length),
            ("type", _) => on_key(OnKey::Type),
            ("ttl" | "pttl", _) => on_key(OnKey::Ttl),
            ("scan", [cursor, options @ ..]) => Self::Wide(Wide::Scan(scan(cursor, options)?)),
            ("keys", [pattern]) => Self::Wide(Wide::Keys(Glob::new(pattern)?)),
            ("dbsize", _) => Self::Wide(Wide::Count),
            _ => return Err(command::wrong_arity(name)),
        })
    }

    /// Whether it brings a stored value, of a size that is not known yet, into the gateway.
    pub fn fetches(&self) -> bool {
        !matches!(self, Self::OnKey(_, OnKey::Put(_)))
    }

    /// Whether this operation, which has not begun, and the one directly behind it can both be
    /// answered by running only the later one. Two reads can take effect at the same instant, and
    /// a write can take effect the instant before the write that replaces it.
    pub fn is_covered_by(&self, later: &Self) -> bool {
        match (self, later) {
            (Self::OnKey(a, OnKey::Get), Self::OnKey(b, OnKey::Get))
            | (Self::OnKey(a, OnKey::Put(_)), Self::OnKey(b, OnKey::Put(_))) => a == b,
            _ => false,
        }
    }
}

pub(crate) fn number(text: &[u8]) -> Result<i64, Reply> {
    integer(text).ok_or_else(|| Reply::error(NOT_AN_INTEGER))
}

fn set(value: Bytes, options: &[Bytes]) -> Result<OnKey, Reply> {
    let (mut condition, mut report) = (Condition::Always, Report::OkOrNil);
    let mut options = options.iter();
    while let Some(option) = options.next() {
        match (keyword(option).as_str(), &condition) {
            ("nx", Condition::Always | Condition::Absent) => condition = Condition::Absent,
            ("xx", Condition::Always | Condition::Present) => condition = Condition::Present,
            ("ifeq", Condition::Always) => {
                condition = Condition::Equal(options.next().ok_or_else(syntax_error)?.clone());
            }
            ("get", _) => report = Report::Previous,
            // No key has a time to live, so there is none to lose.
            ("keepttl", _) => {}
            ("ex" | "px" | "exat" | "pxat", _) => return Err(Reply::error(NO_EXPIRY)),
            _ => return Err(syntax_error()),
        }
    }
    Ok(match (condition, report) {
        (Condition::Always, Report::OkOrNil) => OnKey::Put(value),
        (condition, report) => OnKey::PutIf(value, condition, report),
    })
}

fn scan(cursor: &[u8], options: &[Bytes]) -> Result<Scan, Reply> {
    let cursor = str::from_utf8(cursor).ok().and_then(|text| text.parse().ok());
    let cursor = cursor.ok_or_else(|| Reply::error("ERR invalid cursor"))?;
    let mut scan =
        Scan { cursor, pattern: Glob::default(), count: DEFAULT_SCAN_COUNT, wants_strings: true };
    for option in options.chunks(2) {
        match (keyword(&option[0]).as_str(), option.get(1)) {
            ("match", Some(pattern)) => scan.pattern = Glob::new(pattern)?,
            ("count", Some(count)) => {
                let count = usize::try_from(number(count)?).ok().filter(|&count| count > 0);
                scan.count = count.ok_or_else(syntax_error)?;
            }
            ("type", Some(kind)) => scan.wants_strings = command::is(kind, "string"),
            _ => return Err(syntax_error()),
        }
    }
    Ok(scan)
}
