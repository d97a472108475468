//! However a stream is cut, it gives the same requests, and none of them is over the limits.

use rexkv_gateway::resp::{Limits, Parser, ProtocolError};

/// So small that a fuzzer reaches each of them.
const TIGHT: Limits =
    Limits { arguments: 4, argument_bytes: 12, request_bytes: 20, inline_bytes: 16 };

type Request = Vec<Vec<u8>>;

/// The first byte picks the limits, and the size of the pieces in which the rest arrives.
pub fn run(input: &[u8]) -> bool {
    let [choice, stream @ ..] = input else { return false };
    let limits = if choice % 2 == 0 { Limits::NORMAL } else { TIGHT };
    let whole = parse(stream, usize::MAX, &limits);
    assert_eq!(parse(stream, 1 + usize::from(choice / 2), &limits), whole);

    let (requests, error) = whole;
    for request in &requests {
        assert!((1..=limits.arguments).contains(&request.len()));
        assert!(request.concat().len() <= limits.request_bytes);
        let again = parse(&encode(request), usize::MAX, &Limits::NORMAL);
        assert_eq!(again, (vec![request.clone()], None));
    }
    error.is_none() && !requests.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let streams: [&[u8]; 3] = [
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$0\r\n\r\n*0\r\n*-1\r\n*1\r\n$4\r\nPING\r\n",
        b"GET k\r\n\r\nPING\n",
        b"a \"\\x41\\n\" 'b'\r\n",
    ];
    streams.iter().flat_map(|&stream| [[&[0], stream].concat(), [&[5], stream].concat()]).collect()
}

/// The requests up to the first error.
fn parse(stream: &[u8], piece: usize, limits: &Limits) -> (Vec<Request>, Option<ProtocolError>) {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    let mut buffer = Default::default();
    for piece in stream.chunks(piece) {
        Extend::<&u8>::extend(&mut buffer, piece);
        loop {
            match parser.parse(&mut buffer, limits) {
                Ok(Some(request)) => requests.push(request.into_iter().map(Vec::from).collect()),
                Ok(None) => break,
                Err(error) => return (requests, Some(error)),
            }
        }
    }
    (requests, None)
}

fn encode(request: &Request) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", request.len()).into_bytes();
    for argument in request {
        bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
    }
    bytes
}
