//! moto's S3 on loopback, and Amazon's own client library as a witness.

use crate::needs::MOTO;
use crate::{PATIENCE, Process, free_port, run};
use std::process::Command;

pub const KEY_ID: &str = "leap";
pub const SECRET: &str = "moto/secret+of+the+test";

const PRELUDE: &str = "
import boto3, sys
s3 = boto3.client('s3', 'us-east-1', endpoint_url=sys.argv[1], aws_access_key_id='leap', aws_secret_access_key='x')
";

pub struct Moto {
    _process: Process,
    pub port: u16,
}

/// Nothing of this machine's own cloud settings reaches it.
fn program(name: &str) -> Command {
    let mut command = Command::new(MOTO.folder().join("bin").join(name));
    command.env_clear().env("AWS_EC2_METADATA_DISABLED", "true").env("HOME", MOTO.folder());
    command
}

impl Moto {
    pub fn start() -> Self {
        let port = free_port();
        let arguments = ["--host", "127.0.0.1", "--port", &port.to_string()];
        let process =
            Process::spawn(program("moto_server").env("MOTO_SERVICE", "s3").args(arguments));
        process.wait_until(PATIENCE, "moto", || process.stderr().contains("Running on"));
        Self { _process: process, port }
    }

    /// Runs Python with `s3` at hand, and gives what it prints.
    #[track_caller]
    pub fn python(&self, code: &str) -> String {
        let mut python = program("python");
        python.arg("-c").arg(format!("{PRELUDE}{code}"));
        run(python.arg(format!("http://127.0.0.1:{}", self.port))).success().trim().into()
    }
}
