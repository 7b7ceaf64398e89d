//! A real etcd, and the certificates of a rack.

use crate::needs::ETCD;
use crate::{Node, PATIENCE, Process, free_port, run};
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// A certificate authority.
pub struct Authority(TempDir);

fn openssl(folder: &Path, arguments: &str) {
    let new_key = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    let arguments = new_key.split(' ').chain(arguments.split(' '));
    run(Command::new("openssl").args(arguments).current_dir(folder)).success();
}

impl Default for Authority {
    fn default() -> Self {
        let folder = TempDir::with_prefix("leap-ca-").expect("a folder for the authority");
        openssl(folder.path(), "-subj /CN=rack -keyout ca.key -out ca.pem");
        Self(folder)
    }
}

impl Authority {
    /// Puts `ca.pem`, and a `node.pem` and `node.key` for that address, in a folder.
    pub fn sign(&self, folder: &Path, ip: &str) {
        let names = format!("subjectAltName=IP:{ip} -addext basicConstraints=CA:FALSE");
        let files = "-CA ca.pem -CAkey ca.key -keyout node.key -out node.pem";
        openssl(self.0.path(), &format!("-subj /CN=node -addext {names} {files}"));
        for name in ["ca.pem", "node.pem", "node.key"] {
            std::fs::copy(self.0.path().join(name), folder.join(name)).expect("a certificate");
        }
    }
}

/// A cluster of one member.
pub struct Etcd {
    pub process: Option<Process>,
    pub authority: Authority,
    pub url: String,
    peer_port: u16,
    folder: TempDir,
}

impl Etcd {
    /// One that runs on loopback. `scheme` is `https`, which demands certificates, or `http`.
    pub fn start(scheme: &str) -> Self {
        let mut etcd = Self::new(scheme, "127.0.0.1");
        etcd.run(Command::new(Self::program()));
        etcd
    }

    pub fn new(scheme: &str, ip: &str) -> Self {
        let folder = TempDir::with_prefix("leap-etcd-").expect("a folder for etcd");
        let (authority, url) = (Authority::default(), format!("{scheme}://{ip}:{}", free_port()));
        authority.sign(folder.path(), ip);
        Self { process: None, authority, url, peer_port: free_port(), folder }
    }

    pub fn program() -> PathBuf {
        ETCD.folder().join("usr/bin/etcd")
    }

    /// Starts it, for the first time or again, through a `command` that ends in [`Etcd::program`].
    pub fn run(&mut self, mut command: Command) {
        let peer = format!("http://127.0.0.1:{}", self.peer_port);
        command.args(["--listen-client-urls", &self.url, "--advertise-client-urls", &self.url]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.args(["--initial-cluster", &format!("default={peer}"), "--data-dir", "data"]);
        if self.url.starts_with("https") {
            command.args(["--cert-file", "node.pem", "--key-file", "node.key"]);
            command.args(["--client-cert-auth", "--trusted-ca-file", "ca.pem"]);
        }
        let process = self.process.insert(Process::spawn(command.current_dir(self.folder.path())));
        process.wait_until(PATIENCE, "etcd", || process.stderr().contains("ready to serve client"));
    }

    /// The `[rack]` of a node that only borrows. More keys may follow.
    pub fn table(&self) -> String {
        format!(
            "[rack]\nendpoints = ['{}']\nttl = '3s'\n\
             ca_file = 'ca.pem'\ncert_file = 'node.pem'\nkey_file = 'node.key'\n",
            self.url
        )
    }

    /// The manifest of a node that lends from `tank`, a pool on `disk`, which has these keys.
    pub fn lender(&self, ip: &str, disk: &str) -> String {
        format!(
            "store.disk = {{ {disk} }}\nstore.tank = {{ type = 'pool', on = 'disk' }}\n{}\
             pool = 'tank'\naddress = '{ip}:{}'\nattach = 'tcp://{ip}:{}'\n",
            self.table(),
            free_port(),
            free_port()
        )
    }

    /// A node with a certificate for that address. It does not run yet.
    pub fn node(&self, ip: &str, manifest: &str) -> Node {
        let node = Node::new(manifest);
        self.authority.sign(node.folder(), ip);
        node
    }
}

/// Waits until a node sees that many notices, its own included.
pub fn wait_for_notices(node: &Node, count: usize) {
    crate::wait_until("the rack's notices", || {
        let rack = node.leap(&["rack", "status", "--json"]).stdout.parse::<serde_json::Value>();
        rack.expect("JSON")["nodes"].as_object().is_some_and(|nodes| nodes.len() == count)
    });
}
