//! Running the binary in a folder of its own, and talking to it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Output, Stdio};

use tempfile::TempDir;

use crate::client::*;
use crate::common::runs;

pub const BINARY: &str = env!("CARGO_BIN_EXE_xcached");
pub const SIZE: usize = 1 << 20;
pub const USUAL: &str = "--file image --total-size 256K --write-policy writeback --unix socket";

/// A folder with an empty `image`, in which commands run.
pub struct Site(pub TempDir);

impl Site {
    pub fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        File::create(site.path("image"))
            .unwrap()
            .set_len(SIZE as u64)
            .unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn image(&self) -> Vec<u8> {
        fs::read(self.path("image")).unwrap()
    }

    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(args.split(' ')).current_dir(self.0.path());
        command
    }

    pub fn run(&self, args: &str) -> Output {
        self.command(args).output().unwrap()
    }

    pub fn serve(&self, args: &str) -> Server {
        Server::start(self.command(args))
    }

    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_slice(&self.run("ctl socket.ctl stats").stdout).unwrap()
    }

    pub fn connect(&self, socket: &str) -> Client<UnixStream> {
        Client::new(UnixStream::connect(self.path(socket)).unwrap()).unwrap()
    }
}

/// A server that is listening. Dropping it kills it.
pub struct Server {
    pub child: Child,
    log: BufReader<ChildStderr>,
    pub uri: String,
}

impl Server {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        let mut server = Self {
            child,
            log,
            uri: String::new(),
        };
        let line = server.line();
        assert!(line.contains("serving"), "{line}");
        server.uri = line.split_whitespace().last().unwrap().into();
        server
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.log.read_line(&mut line).unwrap();
        line
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
    }

    /// The exit code, and the rest of the log.
    pub fn stop(mut self, signal: &str) -> (Option<i32>, String) {
        self.signal(signal);
        let log = io::read_to_string(&mut self.log).unwrap();
        (self.child.wait().unwrap().code(), log)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Client<S>(pub S);

impl<S: Read + Write> Client<S> {
    pub fn new(mut stream: S) -> io::Result<Self> {
        bytes(&mut stream, 18)?;
        stream.write_all(&hello())?;
        bytes(&mut stream, 10)?;
        Ok(Self(stream))
    }

    /// Sends one request, and returns the error of its reply.
    pub fn call(&mut self, request: &[u8]) -> u64 {
        self.0.write_all(request).unwrap();
        reply(&mut self.0).unwrap().1
    }

    pub fn write(&mut self, offset: u64, len: usize, byte: u8) -> u64 {
        self.call(&write(0, 0, offset, &vec![byte; len]))
    }

    pub fn flush(&mut self) -> u64 {
        self.call(&request(FLUSH, 0, 0, 0, 0))
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Vec<(u8, usize)> {
        assert_eq!(self.call(&request(READ, 0, 0, offset, len)), 0);
        runs(&bytes(&mut self.0, len).unwrap())
    }
}
