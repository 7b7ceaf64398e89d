//! Both ends of `proto/rack.proto`.

use super::api::lender_client::LenderClient;
use super::api::lender_server::{self, LenderServer};
use super::api::{Claim, EndReply, LendReply, LendRequest};
use super::channel::{PATIENCE, connect, credentials, explain, in_time};
use super::{Lease, Terms};
use crate::control::{Door, incoming};
use crate::manifest::RackSettings;
use std::error::Error;
use tokio::net::TcpListener;
use tonic::transport::{Channel, Server, ServerTlsConfig};
use tonic::{Request, Response, Status};
use uuid::Uuid;

/// A lease's lender, as its borrower sees it.
pub struct Lender<'a>(pub &'a RackSettings, pub &'a Lease);

impl Lender<'_> {
    /// Returns the URL at which the volume is served.
    pub async fn lend(&self, borrower: Uuid) -> Result<String, String> {
        let Lease { store, url, terms: Terms { size, iops, bandwidth }, .. } = self.1.clone();
        let request = LendRequest {
            claim: Some(self.claim()),
            borrower: borrower.to_string(),
            store,
            size_bytes: size,
            iops,
            bytes_per_second: bandwidth,
            must_exist: url.is_some(),
        };
        self.ask(async |mut lender| lender.lend(request).await).await.map(|reply| reply.url)
    }

    pub async fn end(&self) -> Result<(), String> {
        self.ask(async |mut lender| lender.end(self.claim()).await).await.map(drop)
    }

    fn claim(&self) -> Claim {
        let Self(rack, Lease { lender, secret, .. }) = self;
        Claim { rack: rack.name.clone(), lender: lender.clone(), secret: secret.0.clone() }
    }

    async fn ask<T>(
        &self,
        call: impl AsyncFnOnce(LenderClient<Channel>) -> Result<Response<T>, Status>,
    ) -> Result<T, String> {
        let Self(rack, Lease { address, .. }) = self;
        let answer = async {
            let lender = LenderClient::new(connect(rack, &format!("https://{address}")).await?);
            in_time(async {
                match call(lender).await {
                    // Only an error that arose on this side has a cause.
                    Err(status) if status.source().is_some() => Err(status),
                    answer => Ok(answer),
                }
            })
            .await
        };
        match answer.await {
            Ok(Ok(reply)) => Ok(reply.into_inner()),
            Ok(Err(status)) => {
                Err(format!("the lender at {address} refused: {}", status.message()))
            }
            Err(problem) => Err(format!("cannot reach the lender at {address}: {problem}")),
        }
    }
}

#[tonic::async_trait]
impl lender_server::Lender for Door {
    async fn lend(&self, request: Request<LendRequest>) -> Result<Response<LendReply>, Status> {
        let request = request.into_inner();
        self.ask(async |node| Ok(LendReply { url: node.lend(request).await? })).await
    }

    async fn end(&self, request: Request<Claim>) -> Result<Response<EndReply>, Status> {
        let claim = request.into_inner();
        self.ask(async |node| node.take_back(claim).await.map(|()| EndReply {})).await
    }
}

/// Answers the nodes that the rack's authority has signed for. It ends only with a problem.
pub async fn serve(rack: &RackSettings, listener: TcpListener, door: Door) -> Result<(), String> {
    let (authority, identity) = credentials(rack).await?;
    let tls = ServerTlsConfig::new().identity(identity).client_ca_root(authority).timeout(PATIENCE);
    let server = Server::builder().tls_config(tls).map_err(|error| explain(&error))?;
    let clients = incoming(listener, async |it| Ok(it.accept().await?.0));
    server.serve_with_incoming(LenderServer::new(door), clients).await.map_err(|it| explain(&it))
}
