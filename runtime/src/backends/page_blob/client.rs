//! Single requests to the Blob service, on pooled connections. The token stays in this file.

use crate::backends::http;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::header::{HeaderMap, HeaderValue};
use hyper::{Method, StatusCode, Uri};
use leap_os::lock;
use leap_sdk::{Setup, SetupError};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

const API_VERSION: &str = "2021-08-06";
const MAX_TOKEN_BYTES: u64 = 64 << 10;
/// For replies that carry no data of the drive's.
const MAX_REPLY_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Call {
    pub method: Method,
    query: &'static str,
    headers: Vec<(&'static str, String)>,
    body: Bytes,
    reply_len: Option<usize>,
}

impl Call {
    pub fn new(method: Method, query: &'static str) -> Self {
        Self { method, query, headers: Vec::new(), body: Bytes::new(), reply_len: None }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn range(self, offset: u64, len: u64) -> Self {
        self.header("x-ms-range", format!("bytes={offset}-{}", offset + len - 1))
    }

    pub fn body(self, body: Vec<u8>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Any other length of reply is a failure.
    pub fn expecting(self, len: usize) -> Self {
        Self { reply_len: Some(len), ..self }
    }
}

pub struct Reply {
    headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn text(&self, header: &str) -> &str {
        self.headers.get(header).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn number(&self, header: &str) -> Option<u64> {
        self.text(header).parse().ok()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The service did nothing, and wants us to wait at least this long.
    Throttled(Duration),
    /// It may not happen again. The request may have taken effect, or may yet.
    Passing,
    /// The token is no good. A new one may appear in its file.
    Denied,
    /// The blob, its lease or its sequence number is not as we thought.
    Conflict,
    /// Asking again will not help.
    Final,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: Kind,
    /// The service's name for the error, or nothing.
    pub code: String,
    /// For people. It holds nothing of the request.
    pub text: String,
}

impl Failure {
    pub fn new(kind: Kind, text: impl Into<String>) -> Self {
        Self { kind, code: String::new(), text: text.into() }
    }

    fn of_network(error: &(dyn std::error::Error + 'static)) -> Self {
        Self::new(Kind::Passing, http::explain(error))
    }

    fn of_reply(status: StatusCode, reply: &Reply) -> Self {
        let code = reply.text("x-ms-error-code").chars().take_while(char::is_ascii_alphanumeric);
        let code: String = code.take(64).collect();
        let wait = Duration::from_secs(reply.number("retry-after").unwrap_or(0).min(60));
        let kind = match status.as_u16() {
            429 => Kind::Throttled(wait),
            503 if code == "ServerBusy" => Kind::Throttled(wait),
            408 | 500.. => Kind::Passing,
            401 | 403 => Kind::Denied,
            404 | 409 | 412 => Kind::Conflict,
            _ => Kind::Final,
        };
        let text = format!("the service answered {status} {code}").trim_end().into();
        Self { kind, code, text }
    }
}

/// The URL is not repeated in these messages, in case it holds a secret.
pub fn check_url(url: &str) -> Setup<Uri> {
    let refuse = |why: &str| SetupError::in_key("url", why);
    if url.contains(['?', '#']) {
        let help = "put the shared access signature in a file, and name that as `token_file`";
        return Err(refuse("a blob's URL must end with its name").help(help));
    }
    let uri = url.parse::<Uri>().ok().filter(|uri| {
        let has_user = uri.authority().is_none_or(|authority| authority.as_str().contains('@'));
        !has_user && uri.path().split('/').filter(|part| !part.is_empty()).count() >= 2
    });
    uri.ok_or_else(|| {
        refuse("this is not the URL of a blob").help(
            "write https://ACCOUNT.blob.core.windows.net/CONTAINER/BLOB, with %20 for a space",
        )
    })
}

#[derive(Clone)]
enum Token {
    Signature(String),
    Bearer(HeaderValue),
}

fn read_token(path: &Path, is_encrypted: bool) -> Result<Token, String> {
    let mut text = String::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_TOKEN_BYTES).read_to_string(&mut text))
        .map_err(|error| format!("cannot read {path:?}: {error}"))?;
    let text = text.trim_start_matches('\u{feff}').trim().trim_matches('"');
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!("{path:?} must hold one token, and nothing else"));
    }
    let query = text.rsplit('?').next().unwrap_or(text);
    if query.split('&').any(|field| field.starts_with("sig=")) {
        return Ok(Token::Signature(query.into()));
    }
    if !is_encrypted {
        return Err(format!(
            "{path:?} holds no shared access signature, and other tokens need https"
        ));
    }
    let mut value =
        HeaderValue::try_from(format!("Bearer {text}")).map_err(|error| error.to_string())?;
    value.set_sensitive(true);
    Ok(Token::Bearer(value))
}

pub struct Client {
    pool: http::Pool<Full<Bytes>>,
    uri: Uri,
    token_file: PathBuf,
    token: Mutex<Option<Token>>,
    /// The longest that one request may take.
    patience: Duration,
}

impl Client {
    pub fn new(
        url: &str,
        token_file: PathBuf,
        patience: Duration,
    ) -> impl Future<Output = Setup<Self>> + use<> {
        let uri = check_url(url);
        async move {
            let uri = uri?;
            let pool = http::pool(uri.scheme_str() == Some("https"))?;
            Ok(Self { pool, uri, token_file, token: Mutex::default(), patience })
        }
    }

    /// Reads the token's file, which may have been replaced. If that fails, the old token stays.
    pub async fn refresh_token(&self) -> Result<(), Failure> {
        let (path, is_encrypted) =
            (self.token_file.clone(), self.uri.scheme_str() == Some("https"));
        let read = crate::backends::helper::unblock(move || read_token(&path, is_encrypted)).await;
        let mut token = lock(&self.token);
        match read {
            Ok(new) => *token = Some(new),
            Err(why) if token.is_none() => return Err(Failure::new(Kind::Denied, why)),
            Err(_) => {}
        }
        Ok(())
    }

    pub async fn send(&self, call: Call) -> Result<Reply, Failure> {
        let late = |_| Failure::new(Kind::Passing, "the service did not answer in time");
        tokio::time::timeout(self.patience, self.exchange(call)).await.map_err(late)?
    }

    async fn exchange(&self, call: Call) -> Result<Reply, Failure> {
        let mut request = hyper::Request::builder()
            .method(call.method)
            .header("x-ms-version", API_VERSION)
            .header("x-ms-date", httpdate::fmt_http_date(SystemTime::now()))
            .header("content-length", call.body.len());
        let mut query = Vec::from_iter((!call.query.is_empty()).then(|| call.query.to_owned()));
        match lock(&self.token).clone() {
            Some(Token::Signature(signature)) => query.push(signature),
            Some(Token::Bearer(value)) => request = request.header("authorization", value),
            None => {}
        }
        let request = call
            .headers
            .into_iter()
            .fold(request, |request, (name, value)| request.header(name, value));
        let request =
            request.uri(format!("{}?{}", self.uri, query.join("&"))).body(call.body.into());
        let request =
            request.map_err(|_| Failure::new(Kind::Denied, "the token does not fit in a URL"))?;

        let response = self.pool.request(request).await;
        let (head, body) = response.map_err(|error| Failure::of_network(&error))?.into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES.max(call.reply_len.unwrap_or(0))).collect();
        let body = body.await.map_err(|error| Failure::of_network(&*error))?.to_bytes();
        let reply = Reply { headers: head.headers, body };
        if !head.status.is_success() {
            return Err(Failure::of_reply(head.status, &reply));
        }
        if call.reply_len.is_some_and(|len| len != reply.body.len()) {
            return Err(Failure::new(Kind::Passing, "the service sent the wrong amount of data"));
        }
        Ok(reply)
    }
}
