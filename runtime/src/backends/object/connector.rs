//! `object_store` on our HTTP client.
//!
//! Its own errors quote URLs and replies, which can hold signatures. So every failure is made a
//! [`Fault`] here, and only that is ever shown.

use crate::backends::http;
use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use leap_log::objects::Fault;
use leap_sdk::Setup;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpService,
};
use std::error::Error;
use std::fmt;

const MAX_REPLY_BYTES: usize = 2 * super::OBJECT_BYTES;

#[derive(Clone)]
pub struct Connector(http::Pool<HttpRequestBody>);

impl Connector {
    pub fn new(needs_tls: bool) -> Setup<Self> {
        http::pool(needs_tls).map(Self)
    }
}

impl fmt::Debug for Connector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Connector")
    }
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Connector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let fail = |fault| HttpError::new(HttpErrorKind::Unknown, Carried(fault));
        let cut = |error: &(dyn Error + 'static)| fail(Fault::Passing(http::explain(error)));
        let (head, body) = self.0.request(request).await.map_err(|error| cut(&error))?.into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await;
        let body = body.map_err(|error| cut(&*error))?.to_bytes();
        if head.status.is_success() {
            return Ok(HttpResponse::from_parts(head, body.into()));
        }
        let text = String::from_utf8_lossy(&body);
        let code = head.headers.get("x-ms-error-code").and_then(|code| code.to_str().ok());
        let code = code.or_else(|| Some(text.split_once("<Code>")?.1)).unwrap_or_default();
        let code = String::from_iter(code.chars().take_while(char::is_ascii_alphanumeric).take(64));
        Err(fail(classify(head.status, &code)))
    }
}

fn classify(status: StatusCode, code: &str) -> Fault {
    let text = format!("the service answered {status} {code}").trim_end().into();
    match (status.as_u16(), code) {
        (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => Fault::Full,
        // Any other 404 may be a proxy's, and says nothing of the object.
        (404, "NoSuchKey" | "BlobNotFound") | (416, _) => Fault::Missing,
        (412, _) | (409, "BlobAlreadyExists" | "ConditionalRequestConflict") => Fault::Conflict,
        (501, _) => Fault::Refused(format!("{text}; does it have conditional writes?")),
        (300..400, _) => Fault::Refused(format!("{text}; check `region` and `endpoint`")),
        (408 | 429 | 500.., _) | (400, "RequestTimeout") => Fault::Passing(text),
        _ => Fault::Refused(text),
    }
}

#[derive(Debug)]
struct Carried(Fault);

impl fmt::Display for Carried {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Error for Carried {}

pub fn fault_of(error: object_store::Error) -> Fault {
    let mut causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    match (causes.find_map(|cause| cause.downcast_ref()), &error) {
        (Some(Carried(fault)), _) => fault.clone(),
        (None, object_store::Error::NotFound { .. }) => Fault::Missing,
        (None, _) => Fault::Passing("the service's answer was not what was asked for".into()),
    }
}
