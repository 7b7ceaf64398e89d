//! Azurite on loopback, and Azure's own client library as a witness.

use leap_tests::needs::{AZURE_CLIENT, AZURITE};
use leap_tests::{PATIENCE, Process, free_port, run};
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

pub const KEY: &str = "bGVhcCB0ZXN0IGtleQ==";

const PRELUDE: &str = "
import base64, datetime, json, sys, time
from azure.storage.blob import *
url, key, authority = sys.argv[1:]
credential = {'account_name': 'leap', 'account_key': key}
container = ContainerClient(url, 'disks', credential, connection_verify=authority, use_env_settings=False)
blob = container.get_blob_client('a')
";

pub struct Azurite {
    _process: Process,
    folder: TempDir,
    scheme: &'static str,
    pub port: u16,
    /// A shared access signature for its container.
    pub signature: String,
}

impl Azurite {
    /// With `https` it has a certificate of its own, and takes OAuth tokens too.
    pub fn start(scheme: &'static str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let mut server = Command::new(AZURITE.folder().join("node_modules/.bin/azurite-blob"));
        server.current_dir(&folder).env("AZURITE_ACCOUNTS", format!("leap:{KEY}"));
        server.args(["--silent", "--inMemoryPersistence", "--skipApiVersionCheck"]);
        server.args(["--blobHost", "127.0.0.1", "--blobPort", &port.to_string()]);
        if scheme == "https" {
            let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem";
            run(Command::new("openssl").args(arguments.split_whitespace()).current_dir(&folder))
                .success();
            server.args(["--cert", "cert.pem", "--key", "key.pem", "--oauth", "basic"]);
        }
        let process = Process::spawn(&mut server);
        process.wait_until(PATIENCE, "Azurite", || process.stdout().contains("listens"));
        let mut azurite =
            Self { _process: process, folder, scheme, port, signature: String::new() };
        azurite.signature = azurite.python(
            "container.create_container()\n\
             expiry = datetime.datetime.now() + datetime.timedelta(days=2)\n\
             print(generate_container_sas('leap', 'disks', key, permission='racwd', expiry=expiry))",
        );
        azurite
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("cert.pem")
    }

    /// Runs Python with `container` and `blob` at hand, and gives what it prints.
    #[track_caller]
    pub fn python(&self, code: &str) -> String {
        let mut python = Command::new(AZURE_CLIENT.folder().join("bin/python"));
        python.arg("-c").arg(format!("{PRELUDE}{code}")).current_dir(&self.folder);
        python.arg(format!("{}://127.0.0.1:{}/leap", self.scheme, self.port));
        run(python.arg(KEY).arg(self.certificate())).success().trim().into()
    }

    pub fn download(&self) -> Vec<u8> {
        self.python("open('blob', 'wb').write(blob.download_blob().readall())");
        std::fs::read(self.folder.path().join("blob")).unwrap()
    }
}
