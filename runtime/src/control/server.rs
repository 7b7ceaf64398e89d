//! The gRPC server. Each call becomes a task of the node, which ends even if its client leaves.

use super::api::node_server::{self, NodeServer};
use super::api::*;
use crate::node::{Cause, Failure, Node, Outcome};
use leap_proto::link;
use std::convert::Infallible;
use std::io;
use std::os::unix::net::UnixListener;
use std::rc::Rc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tonic::body::Body;
use tonic::codegen::http;
use tonic::codegen::tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{Code, Request, Response, Status, Streaming};
use tower::ServiceExt;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/control.descriptors"));

type Job = Box<dyn FnOnce(&Rc<Node>) + Send>;
type Reply<T> = Result<Response<T>, Status>;

/// Takes calls from tonic's tasks, which must be `Send`, to the node, which is not.
#[derive(Clone)]
pub struct Door(mpsc::UnboundedSender<Job>);

impl Door {
    pub fn to(node: &Rc<Node>) -> Self {
        let (node, (door, mut jobs)) = (node.clone(), mpsc::unbounded_channel::<Job>());
        tokio::task::spawn_local(async move {
            while let Some(job) = jobs.recv().await {
                job(&node);
            }
        });
        Self(door)
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        call: impl AsyncFnOnce(&Node) -> Outcome<T> + Send + 'static,
    ) -> Reply<T> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Box::new(move |node| {
            node.spawn(async move |node| drop(answer.send(call(node).await)));
        }));
        let outcome = answered.await.map_err(|_| Status::unavailable("the runtime is ending"))?;
        outcome.map(Response::new).map_err(status_of)
    }
}

fn status_of(failure: Failure) -> Status {
    let code = match failure.cause {
        Cause::Wrong => Code::InvalidArgument,
        Cause::Missing => Code::NotFound,
        Cause::Refused => Code::FailedPrecondition,
    };
    // The text travels in a header, and clients refuse those of over 8 KiB.
    Status::new(code, shortened(&failure.to_string()))
}

fn shortened(text: &str) -> String {
    let mut room = 6000usize;
    let fits = |c: &char| {
        room = room.saturating_sub(if c.is_ascii_alphanumeric() { 1 } else { 3 * c.len_utf8() });
        room > 0
    };
    let kept = String::from_iter(text.chars().take_while(fits));
    if kept.len() < text.len() { kept + "…" } else { kept }
}

#[tonic::async_trait]
impl node_server::Node for Door {
    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusReply> {
        self.ask(async |node| Ok(node.status().await)).await
    }

    async fn apply(&self, request: Request<ApplyRequest>) -> Reply<ApplyReply> {
        let ApplyRequest { dry_run, manifest } = request.into_inner();
        self.ask(async move |node| {
            node.check_manifest(&manifest)?;
            Ok(ApplyReply { changes: node.apply(dry_run).await? })
        })
        .await
    }

    async fn format(&self, request: Request<FormatRequest>) -> Reply<FormatReply> {
        let FormatRequest { store, manifest } = request.into_inner();
        self.ask(async move |node| {
            node.check_manifest(&manifest)?;
            Ok(FormatReply { stores: node.format(&store).await? })
        })
        .await
    }

    async fn control(&self, request: Request<ControlRequest>) -> Reply<ControlReply> {
        let request = request.into_inner();
        self.ask(async move |node| {
            Ok(ControlReply { result_json: node.control(request).await?.to_string() })
        })
        .await
    }

    type TransferStream = ReceiverStream<Result<TransferReply, Status>>;

    async fn transfer(
        &self,
        request: Request<Streaming<TransferRequest>>,
    ) -> Reply<Self::TransferStream> {
        let (mut requests, (replies, stream)) = (request.into_inner(), mpsc::channel(1));
        let transfer = async move |node: &Node| {
            let mut broken = None;
            let sound = (&mut requests).map_while(|it| it.map_err(|it| broken = Some(it)).ok());
            let answer = async |reply| drop(replies.send(Ok(reply)).await);
            if let Some(error) = node.transfer(sound, answer).await.err().map(status_of).or(broken)
            {
                let _ = replies.send(Err(error)).await;
            }
        };
        let job: Job = Box::new(move |node| drop(node.spawn(transfer)));
        self.0.send(job).map_err(|_| Status::unavailable("the runtime is ending"))?;
        Ok(Response::new(ReceiverStream::new(stream)))
    }

    async fn upgrade(&self, request: Request<UpgradeRequest>) -> Reply<UpgradeReply> {
        let binary = std::path::PathBuf::from(request.into_inner().binary);
        if !binary.is_absolute() || binary.as_os_str().len() >= libc::PATH_MAX as usize {
            return Err(Status::invalid_argument("the program must be named by an absolute path"));
        }
        self.ask(async move |node| node.upgrade(link::Request::Upgrade { binary }).await).await
    }

    async fn upgrade_status(&self, _: Request<UpgradeStatusRequest>) -> Reply<UpgradeReply> {
        self.ask(async |node| node.upgrade(link::Request::UpgradeStatus).await).await
    }

    async fn rack_status(&self, _: Request<RackStatusRequest>) -> Reply<RackStatusReply> {
        self.ask(async |node| node.rack_status().await).await
    }

    async fn release(&self, request: Request<ReleaseRequest>) -> Reply<ReleaseReply> {
        let name = request.into_inner().name;
        self.ask(async move |node| node.release(&name).await.map(|()| ReleaseReply {})).await
    }
}

/// Serves the API on `socket` from now on.
pub fn serve(node: &Rc<Node>, socket: UnixListener) -> io::Result<()> {
    let (socket, door) = (tokio::net::UnixListener::from_std(socket)?, Door::to(node));
    tokio::task::spawn_local(async move {
        if let Err(error) = answer(socket, door).await {
            tracing::error!(%error, "the control API has stopped");
        }
    });
    Ok(())
}

async fn answer(
    socket: tokio::net::UnixListener,
    door: Door,
) -> Result<(), Box<dyn std::error::Error>> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<NodeServer<Door>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let services =
        (NodeServer::new(door), health, reflection().build_v1()?, reflection().build_v1alpha()?);
    // Tonic's own router would bring in a web framework.
    let router = tower::service_fn(move |request: http::Request<Body>| {
        let (node, health, reflection, old_reflection) = services.clone();
        async move {
            let response: Result<_, Infallible> = match request.uri().path().split('/').nth(1) {
                Some("grpc.health.v1.Health") => health.oneshot(request).await,
                Some("grpc.reflection.v1.ServerReflection") => reflection.oneshot(request).await,
                Some("grpc.reflection.v1alpha.ServerReflection") => {
                    old_reflection.oneshot(request).await
                }
                _ => node.oneshot(request).await,
            };
            response
        }
    });
    let clients = incoming(socket, async |it| Ok(it.accept().await?.0));
    Ok(tonic::transport::Server::builder().serve_with_incoming(router, clients).await?)
}

/// A listener's clients, without its errors.
pub fn incoming<L, C>(
    listener: L,
    accept: impl AsyncFn(&L) -> io::Result<C>,
) -> impl futures_util::Stream<Item = io::Result<C>> {
    futures_util::stream::unfold((listener, accept), async |(listener, accept)| {
        loop {
            match accept(&listener).await {
                Ok(client) => return Some((Ok(client), (listener, accept))),
                // Out of descriptors, most likely. Trying again at once would spin.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    })
}
