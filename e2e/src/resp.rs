//! A Redis connection that hides nothing of the replies.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use crate::PATIENCE;

/// A reply's first line, then its bytes or its elements.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reply(pub String, pub Vec<Reply>);

impl std::fmt::Display for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.0)?;
        self.1.iter().try_for_each(|part| write!(f, " {part}"))
    }
}

fn written(words: &[impl AsRef<str>]) -> String {
    let parts = words.iter().map(|word| format!("${}\r\n{}\r\n", word.as_ref().len(), word.as_ref()));
    format!("*{}\r\n{}", words.len(), String::from_iter(parts))
}

pub struct Raw(pub BufReader<TcpStream>);

impl Raw {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, words: &[impl AsRef<str>]) {
        self.0.get_mut().write_all(written(words).as_bytes()).unwrap();
    }

    /// As [`Raw::begin`], for a pipeline.
    pub fn begin_all(&mut self, commands: &[String]) {
        let all = String::from_iter(commands.iter().map(|command| written(&Vec::from_iter(command.split(' ')))));
        self.0.get_mut().write_all(all.as_bytes()).unwrap();
    }

    /// Sends a command whose words have no spaces, and does not wait for its reply.
    pub fn begin(&mut self, command: &str) {
        self.send(&Vec::from_iter(command.split(' ')));
    }

    /// Its line is empty once the connection has been closed.
    pub fn receive(&mut self) -> Reply {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let (line, count) =
            (line.trim_end_matches(['\r', '\n']), line.get(1..).and_then(|rest| rest.trim().parse::<usize>().ok()));
        match (line.bytes().next(), count) {
            (Some(b'$' | b'='), Some(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).unwrap();
                Reply(format!("'{}'", bytes[..length].escape_ascii()), Vec::new())
            }
            (Some(kind @ (b'*' | b'~' | b'>' | b'%')), Some(count)) => {
                Reply(line.into(), (0..if kind == b'%' { 2 * count } else { count }).map(|_| self.receive()).collect())
            }
            _ => Reply(line.into(), Vec::new()),
        }
    }

    pub fn ask(&mut self, words: &[impl AsRef<str>]) -> Reply {
        self.send(words);
        self.receive()
    }

    /// For a command whose words have no spaces.
    pub fn say(&mut self, command: &str) -> String {
        self.ask(&Vec::from_iter(command.split(' '))).to_string()
    }
}
