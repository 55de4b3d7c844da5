//! A server on loopback that gives the answers it was told to, in order, and remembers what it was asked.

use ballast_remote::Address;
use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    thread,
};

pub struct Server {
    pub address: Address,
    heads: mpsc::Receiver<String>,
}

/// `headers` are whole lines. A body's length is added unless they give one.
pub fn answer(status: u16, headers: &[&str], body: &str) -> String {
    let length = format!("content-length: {}", body.len());
    let has_length = headers.iter().any(|header| header.starts_with("content-length"));
    let lines = headers.iter().copied().chain((!has_length).then_some(length.as_str()));
    let lines: String = lines.map(|line| format!("{line}\r\n")).collect();
    format!("HTTP/1.1 {status} Scripted\r\nconnection: close\r\n{lines}\r\n{body}")
}

pub fn error(status: u16, code: &str) -> String {
    answer(status, &[], &format!("<Error><Code>{code}</Code><Message>Scripted.</Message></Error>"))
}

impl Server {
    /// Once the answers have run out, it refuses connections.
    pub fn start(answers: impl Into<Vec<String>>) -> Self {
        let (listener, answers) = (TcpListener::bind("127.0.0.1:0").unwrap(), answers.into());
        let address = Address { url: format!("http://{}", listener.local_addr().unwrap()), authorities: None };
        let (asked, heads) = mpsc::channel();
        thread::spawn(move || {
            for answer in answers {
                let (mut stream, _) = listener.accept().unwrap();
                _ = asked.send(read_request(&stream));
                _ = stream.write_all(answer.as_bytes());
            }
        });
        Self { address, heads }
    }

    /// Since the last call, in lower case.
    pub fn heads(&self) -> Vec<String> {
        self.heads.try_iter().collect()
    }

    /// The method and target of each request since the last call, in lower case.
    pub fn asked(&self) -> Vec<String> {
        self.heads().iter().map(|head| head.split(" http/").next().unwrap().into()).collect()
    }
}

fn read_request(stream: &TcpStream) -> String {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut head).unwrap() > "\r\n".len() {}
    let head = head.to_ascii_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    reader.read_exact(&mut vec![0; length.unwrap_or(0)]).unwrap();
    head
}
