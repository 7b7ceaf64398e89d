//! Where a bucket is. No message repeats a URL, in case it holds a secret.

use hyper::Uri;
use leap_sdk::{Setup, SetupError};
use object_store::path::Path;
use std::path::PathBuf;

#[derive(Clone, Copy)]
pub enum Provider {
    S3,
    Azure,
}

pub enum Location {
    Folder(PathBuf),
    /// The bucket's name, and the prefix in it.
    Cloud(Provider, String, Path),
}

impl Location {
    pub fn parse(url: &str) -> Setup<Self> {
        let refuse = |problem: &str| {
            let help = "write s3://BUCKET/PREFIX, az://CONTAINER/PREFIX or file://FOLDER";
            SetupError::in_key("url", problem).help(help)
        };
        let (provider, rest) = match url.split_once("://") {
            Some(("file", path)) if !path.is_empty() => return Ok(Self::Folder(path.into())),
            Some(("s3", rest)) => (Provider::S3, rest),
            Some(("az", rest)) => (Provider::Azure, rest),
            _ => return Err(refuse("this is not the URL of a bucket")),
        };
        if rest.contains(['?', '#']) {
            return Err(refuse("it must end with its prefix; secrets go in a `credentials_file`"));
        }
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        check_name("url", name)?;
        let prefix = Path::parse(prefix).map_err(|_| refuse("its prefix is not a plain path"))?;
        Ok(Self::Cloud(provider, name.into(), prefix))
    }
}

/// For what becomes a part of a host's name.
pub fn check_name(key: &str, name: &str) -> Setup {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.starts_with(|first: char| first.is_ascii_alphanumeric()) && name.bytes().all(is_plain) {
        return Ok(());
    }
    Err(SetupError::in_key(
        key,
        "a bucket, region or account is named with letters, digits, `-` and `.`",
    ))
}

pub fn check_endpoint(endpoint: &str) -> Setup {
    let is_sound = |uri: &Uri| {
        let host = uri.host().unwrap_or_default();
        let whole = uri.port_u16().map_or(host.into(), |port| format!("{host}:{port}"));
        matches!(uri.scheme_str(), Some("http" | "https"))
            && !host.is_empty()
            && uri.authority().is_some_and(|authority| authority.as_str() == whole)
    };
    if !endpoint.contains(['?', '#']) && endpoint.parse().is_ok_and(|uri| is_sound(&uri)) {
        return Ok(());
    }
    Err(SetupError::in_key(
        "endpoint",
        "write https://HOST or http://HOST:PORT, with no user or query",
    ))
}
