//! A client that shows each reply byte for byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::harness::PATIENCE;

pub struct Connection<S = TcpStream>(pub BufReader<S>);

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

/// The bulk strings in a reply, if none of them is empty or has a space.
pub fn strings(reply: &str) -> Vec<String> {
    let words: Vec<&str> = reply.split(' ').collect();
    words.windows(2).filter(|pair| pair[0].starts_with('$')).map(|pair| pair[1].into()).collect()
}

impl Connection {
    pub fn to(address: &str) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self::on(socket)
    }
}

impl<S: Read + Write> Connection<S> {
    pub fn on(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends a command whose words are separated by single spaces.
    pub fn call(&mut self, command: &str) -> String {
        self.call_with(&command.split(' ').collect::<Vec<_>>())
    }

    pub fn call_with(&mut self, words: &[impl AsRef<[u8]>]) -> String {
        self.send(encode(words));
        self.reply()
    }

    /// Runs a script on the key `k`.
    pub fn eval(&mut self, script: &str) -> String {
        self.call_with(&["EVAL", script, "1", "k"])
    }

    /// Sends the commands in one write, and checks each reply. `...` stands for any ending.
    #[track_caller]
    pub fn expect(&mut self, script: &[(&str, &str)]) {
        self.send(script.iter().map(|(line, _)| format!("{line}\r\n")).collect::<String>());
        for (line, expected) in script {
            let reply = self.reply();
            match expected.strip_suffix("...") {
                Some(start) => assert!(reply.starts_with(start), "{line}: {reply}"),
                None => assert_eq!(reply, *expected, "{line}"),
            }
        }
    }

    /// One whole reply, with a space for each line end inside it: `*2 $1 a $-1`.
    pub fn reply(&mut self) -> String {
        self.try_reply().unwrap().expect("the connection has been closed")
    }

    /// `None` at the end of the stream.
    pub fn try_reply(&mut self) -> io::Result<Option<String>> {
        let (mut parts, mut missing) = (Vec::new(), 1);
        while missing > 0 {
            let mut line = String::new();
            if self.0.read_line(&mut line)? == 0 {
                assert!(parts.is_empty(), "a reply was cut short");
                return Ok(None);
            }
            let line = line.strip_suffix("\r\n").expect("a line ends in CRLF");
            parts.push(line.to_owned());
            missing -= 1;
            match (line.as_bytes()[0], line[1..].parse::<usize>()) {
                (b'*' | b'~', Ok(count)) => missing += count,
                (b'%', Ok(count)) => missing += 2 * count,
                (b'$' | b'=', Ok(length)) => {
                    let mut bytes = vec![0; length + 2];
                    self.0.read_exact(&mut bytes)?;
                    assert_eq!(bytes.split_off(length), b"\r\n");
                    let text = String::from_utf8(bytes);
                    parts.push(text.unwrap_or_else(|e| e.as_bytes().escape_ascii().to_string()));
                }
                _ => {}
            }
        }
        Ok(Some(parts.join(" ")))
    }

    #[track_caller]
    pub fn expect_end(&mut self) {
        assert_eq!(self.try_reply().unwrap(), None);
    }

    /// All the keys of a `SCAN` with these options, in the order given.
    pub fn scan(&mut self, options: &str) -> Vec<String> {
        let (mut cursor, mut keys) = (0_u64, Vec::new());
        loop {
            let mut page = strings(&self.call(&format!("SCAN {cursor} {options}")));
            cursor = page.remove(0).parse().unwrap();
            keys.extend(page);
            if cursor == 0 {
                return keys;
            }
        }
    }
}
