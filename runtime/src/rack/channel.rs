//! Connections to etcd and to other nodes. Each end proves itself with a certificate.

use crate::backends::unblock;
use crate::manifest::RackSettings;
use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;
use tonic::Status;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

/// How long a connection, a handshake or a call may take.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// They are read for each connection, so renewing them needs no restart.
pub async fn credentials(rack: &RackSettings) -> Result<(Certificate, Identity), String> {
    let paths = [&rack.ca_file, &rack.cert_file, &rack.key_file].map(PathBuf::clone);
    let read = |path| std::fs::read(&path).map_err(|it| format!("cannot read {path:?}: {it}"));
    let [authority, certificate, key] = unblock(move || paths.map(read)).await;
    Ok((Certificate::from_pem(authority?), Identity::from_pem(certificate?, key?)))
}

pub async fn connect(rack: &RackSettings, url: &str) -> Result<Channel, String> {
    let mut endpoint = Endpoint::from_shared(url.to_owned()).map_err(|it| explain(&it))?;
    if url.starts_with("https://") {
        let (authority, identity) = credentials(rack).await?;
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let tls = ClientTlsConfig::new().ca_certificate(authority).identity(identity);
        let tls = tls.domain_name(host);
        let unusable = |it| format!("the TLS files of [rack] cannot be used: {}", explain(&it));
        endpoint = endpoint.tls_config(tls).map_err(unusable)?;
    }
    in_time(async { endpoint.connect().await.map_err(|it| Status::from_error(it.into())) }).await
}

/// The answer to a call, or why there is none.
pub async fn in_time<T>(call: impl Future<Output = Result<T, Status>>) -> Result<T, String> {
    match tokio::time::timeout(PATIENCE, call).await {
        Ok(answer) => answer.map_err(|it| it.source().map_or(it.message().into(), explain)),
        Err(_) => Err(format!("no answer in {PATIENCE:?}")),
    }
}

pub fn explain(error: &(dyn Error + 'static)) -> String {
    let cause = std::iter::successors(Some(error), |&error| error.source()).last();
    cause.unwrap_or(error).to_string()
}
