//! The Prometheus endpoint. Nothing is gathered until it is scraped.

mod families;

use crate::control::api::StatusReply;
use futures_util::StreamExt;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use std::convert::Infallible;
use std::time::Duration;
use tokio::net::TcpListener;

/// Further clients wait in the kernel, so that they cannot use up the node's descriptors.
const MAX_CLIENTS: usize = 64;
/// The time that a client has to ask, and to read the answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// Answers scrapes with what `status` gives, until the future is dropped.
pub async fn serve<F: Future<Output = StatusReply>>(listener: TcpListener, status: impl Fn() -> F) {
    let clients = crate::control::incoming(listener, async |it| Ok(it.accept().await?.0));
    let clients = clients.filter_map(async |client| client.ok());
    let converse = |client| {
        let service = service_fn(|request| answer(request, &status));
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(client), service);
        // A client that fails has only itself to tell.
        async { drop(tokio::time::timeout(PATIENCE, connection).await) }
    };
    clients.for_each_concurrent(MAX_CLIENTS, converse).await;
}

async fn answer<F: Future<Output = StatusReply>>(
    request: Request<hyper::body::Incoming>,
    status: &impl Fn() -> F,
) -> Result<Response<String>, Infallible> {
    let (code, text) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics" | "/") => {
            (StatusCode::OK, families::encode(&status().await))
        }
        (&Method::GET | &Method::HEAD, _) => (StatusCode::NOT_FOUND, "try /metrics\n".into()),
        _ => (StatusCode::METHOD_NOT_ALLOWED, "try GET\n".into()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = code;
    let format = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, format);
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    Ok(response)
}
