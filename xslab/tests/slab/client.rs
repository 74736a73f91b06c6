//! Just enough of a client.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        // Turns a hang into a failure.
        stream
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        Self(BufReader::new(stream))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line without its end, or nothing once the server has closed.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    /// Sends `request` and expects the lines of `reply`. In both, `|` stands for a line end.
    #[track_caller]
    pub fn check(&mut self, request: &str, reply: &str) {
        self.send(request.replace('|', "\r\n") + "\r\n");
        let lines: Vec<_> = reply.split('|').map(|_| self.line()).collect();
        assert_eq!(lines.join("|"), reply, "{request}");
    }

    pub fn send_set(&mut self, key: &str, value: &[u8]) {
        self.send(
            [
                format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(),
                value,
                b"\r\n",
            ]
            .concat(),
        );
    }

    pub fn set(&mut self, key: &str, value: &[u8]) {
        self.send_set(key, value);
        assert_eq!(self.line(), "STORED");
    }

    /// The keys and values of one retrieval's reply.
    pub fn values(&mut self) -> Vec<(String, Vec<u8>)> {
        let mut values = Vec::new();
        loop {
            let line = self.line();
            let ["VALUE", key, _, len] = line.split(' ').collect::<Vec<_>>()[..] else {
                assert_eq!(line, "END");
                return values;
            };
            let mut value = vec![0; len.parse().unwrap()];
            self.0.read_exact(&mut value).unwrap();
            assert_eq!(self.line(), "");
            values.push((key.into(), value));
        }
    }

    pub fn get(&mut self, keys: impl IntoIterator<Item = String>) -> Vec<(String, Vec<u8>)> {
        self.send(format!("get {}\r\n", Vec::from_iter(keys).join(" ")));
        self.values()
    }

    /// The names and values that `stats TOPIC` gives.
    pub fn stats(&mut self, topic: &str) -> BTreeMap<String, String> {
        self.send(format!("stats {topic}\r\n"));
        let mut stats = BTreeMap::new();
        loop {
            let line = self.line();
            let ["STAT", name, value] = line.split(' ').collect::<Vec<_>>()[..] else {
                assert_eq!(line, "END");
                return stats;
            };
            assert_eq!(stats.insert(name.into(), value.into()), None, "{name}");
        }
    }

    pub fn stat(&mut self, topic: &str, name: &str) -> String {
        self.stats(topic).remove(name).expect(name)
    }
}
