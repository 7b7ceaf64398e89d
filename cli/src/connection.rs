//! Calls to the running node's gRPC API.

use crate::failure::{Failure, Outcome};
use crate::session::Session;
use leap_runtime::control::api::transfer_request::Step;
use leap_runtime::control::api::{
    ControlRequest, StatusReply, StatusRequest, TransferReply, TransferRequest,
};
use leap_runtime::control::{Client, connect, upgrade};
use leap_runtime::manifest::Source;
use std::error::Error;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tokio::sync::mpsc;
use tonic::codegen::tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Response, Status, Streaming};

/// Longer than a runtime's restart or upgrade may take.
const STATUS_PATIENCE: Duration = Duration::from_secs(30);

pub struct Connection {
    executor: tokio::runtime::Runtime,
    client: Client,
    state_folder: PathBuf,
    /// The absolute path of the manifest that led here.
    pub manifest: String,
}

impl Connection {
    /// Reaches the manifest's node, even if the file now has mistakes.
    pub fn open(session: &Session) -> Outcome<Self> {
        Self::open_if_running(session)?.ok_or_else(|| {
            let manifest = session.manifest_path().display();
            Failure::new(format!("no node is running for {manifest}; start one with `leap run`"))
        })
    }

    pub fn open_if_running(session: &Session) -> Outcome<Option<Self>> {
        let source = Source::read(session.manifest_path())?;
        let (state_folder, manifest) = (source.state_folder(), source.path().display().to_string());
        let executor = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        match executor.block_on(connect(&state_folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            client => Ok(Some(Self { client: client?, executor, state_folder, manifest })),
        }
    }

    /// Makes one call, and never repeats it.
    pub fn call<T>(
        &mut self,
        call: impl AsyncFnOnce(&mut Client) -> Result<Response<T>, Status>,
    ) -> Outcome<T> {
        self.executor.block_on(call(&mut self.client)).map(Response::into_inner).map_err(failure)
    }

    /// Gives a store one of its own commands, and returns its result.
    pub fn control(&mut self, request: ControlRequest) -> Outcome<serde_json::Value> {
        let reply = self.call(async |node| node.control(request).await)?;
        Ok(serde_json::from_str(&reply.result_json).map_err(std::io::Error::from)?)
    }

    pub fn transfer(mut self) -> Outcome<Transfer> {
        let (requests, stream) = mpsc::unbounded_channel();
        let stream = UnboundedReceiverStream::new(stream);
        let replies = self.call(async |node| node.transfer(stream).await)?;
        Ok(Transfer { requests, replies, node: self })
    }

    /// Replaces the node's program, and waits for the outcome.
    pub fn upgrade(&mut self, binary: &Path) -> Outcome {
        let upgraded = self.executor.block_on(upgrade(&self.state_folder, binary));
        upgraded.map_err(|error| Failure::new(format!("not upgraded: {error}")))
    }

    /// The node's status. This waits while one runtime replaces another.
    pub fn status(&mut self) -> Outcome<StatusReply> {
        let ask = async {
            loop {
                match self.client.status(StatusRequest {}).await {
                    Err(status) if is_broken_off(&status) || status.code() == Code::Unavailable => {
                        tokio::time::sleep(Duration::from_millis(20)).await;
                        self.client = connect(&self.state_folder).await?;
                    }
                    reply => return reply.map(Response::into_inner).map_err(failure),
                }
            }
        };
        let silence = |_| Failure::new(format!("the node did not answer in {STATUS_PATIENCE:?}"));
        let reply =
            self.executor.block_on(async { tokio::time::timeout(STATUS_PATIENCE, ask).await });
        reply.map_err(silence)?
    }
}

/// A call that reads or writes a drive, one step at a time.
pub struct Transfer {
    requests: mpsc::UnboundedSender<TransferRequest>,
    replies: Streaming<TransferReply>,
    node: Connection,
}

impl Transfer {
    pub fn step(&mut self, step: Step) -> Outcome<TransferReply> {
        // If the call has ended, its replies say why.
        let _ = self.requests.send(TransferRequest { step: Some(step) });
        let reply = self.node.executor.block_on(self.replies.message()).map_err(failure)?;
        reply.ok_or_else(|| Failure::new("the node ended the transfer early"))
    }

    /// Waits until the node has let go of the drive.
    pub fn end(mut self) {
        drop(self.requests);
        let _ = self.node.executor.block_on(self.replies.message());
    }
}

/// Only an error that arose on this side has a cause. The node's own are plain text.
fn is_broken_off(status: &Status) -> bool {
    status.source().is_some()
}

fn failure(status: Status) -> Failure {
    match status.code() {
        _ if is_broken_off(&status) => Failure::new(
            "the node's runtime ended before it answered; `leap status` shows where things stand",
        ),
        Code::InvalidArgument | Code::NotFound => Failure::Usage(status.message().into()),
        _ => Failure::new(status.message()),
    }
}
