//! The HTTP client of the back ends that are cloud services. It uses no proxy, and follows no
//! redirection.

use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use leap_sdk::Setup;
use std::error::Error;
use std::time::Duration;

pub type Pool<B> = Client<HttpsConnector<HttpConnector>, B>;

/// With `needs_tls` it reads the system's certificates, so keep it off the loops.
pub fn pool<B: Body<Data: Send> + Send>(needs_tls: bool) -> Setup<Pool<B>> {
    let mut roots = rustls::RootCertStore::empty();
    if needs_tls {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[allow(deprecated, reason = "it lacks only post-quantum key exchange, and builds fast")]
    let provider = rustls::crypto::ring::default_provider().into();
    let tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(Duration::from_secs(30))
        .build(connector.enable_http1().wrap_connector(tcp)))
}

/// Why an exchange failed. It holds nothing of the request.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let cause = std::iter::successors(Some(error), |&error| error.source()).last();
    format!("cannot reach the service: {}", cause.unwrap_or(error))
}
