//! The `remote` type.

use super::Transport;
use super::auth::Keys;
use super::host::{Host, Options};
use crate::backends::page_blob::{self, PageBlob};
use crate::manifest::Attach;
use leap_proto::fabrics::{discovery, is_nqn};
use leap_sdk::prelude::*;
use std::path::PathBuf;
use std::time::Duration;

/// Another machine's NVMe namespace, or an Azure page blob.
#[derive(Deserialize, JsonSchema)]
pub struct Remote {
    /// Where it is: `tcp://HOST:PORT` or `rdma://HOST:PORT`, or a blob's `https://` URL.
    url: String,
    /// The NVMe Qualified Name of its subsystem.
    nqn: Option<String>,
    /// How long a request waits for an answer, or for the connection to come back.
    #[serde(default = "default_timeout")]
    timeout: Interval,
    /// How much of it to use, by default all. A blob that does not exist is made this large.
    size: Option<Size>,
    /// The namespace's id, by default the lowest.
    namespace: Option<u32>,
    /// This host's NVMe Qualified Name, by default one that is made for the store.
    host_nqn: Option<String>,
    /// The key that this host proves, as `nvme gen-dhchap-key` prints it.
    key_file: Option<PathBuf>,
    /// The key that the target must prove in return.
    controller_key_file: Option<PathBuf>,
    /// Checks headers and data with CRC32C, over TCP.
    #[serde(default)]
    digests: bool,
    /// For a blob: a file that holds a shared access signature or an OAuth token.
    token_file: Option<PathBuf>,
}

/// Under the 30 s after which Linux guests reset a controller.
pub fn default_timeout() -> Interval {
    Interval(Duration::from_secs(20))
}

pub fn check_timeout(timeout: Interval) -> Setup {
    let is_usable = timeout.0 >= Duration::from_millis(1);
    is_usable.then_some(()).ok_or_else(|| SetupError::in_key("timeout", "it must be 1ms or more"))
}

impl Remote {
    /// The keys of a page blob, if the URL names one. Those of the other kind are refused.
    fn blob(&self) -> Setup<Option<page_blob::Settings>> {
        let is_blob = ["http://", "https://"].iter().any(|scheme| self.url.starts_with(scheme));
        let for_namespace = [
            ("nqn", self.nqn.is_some()),
            ("namespace", self.namespace.is_some()),
            ("host_nqn", self.host_nqn.is_some()),
            ("key_file", self.key_file.is_some()),
            ("controller_key_file", self.controller_key_file.is_some()),
            ("digests", self.digests),
        ];
        let for_blob = [("token_file", self.token_file.is_some())];
        let foreign: &[_] = if is_blob { &for_namespace } else { &for_blob };
        if let Some((key, _)) = foreign.iter().find(|(_, is_given)| *is_given) {
            return Err(SetupError::in_key(key, format!("`{key}` does not go with this `url`")));
        }
        let (url, token_file) = (self.url.clone(), self.token_file.clone());
        let (size, timeout) = (self.size, self.timeout.0);
        Ok(is_blob.then_some(page_blob::Settings { url, token_file, size, timeout }))
    }

    /// Checks the keys, and reads no file.
    fn options(&self) -> Setup<Options> {
        let in_url = |message| SetupError::in_key("url", message);
        let attach = self.url.parse().ok().filter(|it| !matches!(it, Attach::VfioUser(_)));
        let attach = attach.ok_or_else(|| {
            in_url("this is not the address of a target".into())
                .help("write it like \"tcp://192.0.2.7:4420\"")
        })?;
        let (transport, address) =
            Transport::of(&attach).map_err(|error| in_url(error.to_string()))?;
        let nqn = self.nqn.clone().ok_or_else(|| {
            SetupError::in_key("nqn", "a namespace needs `nqn`")
                .help("`nvme discover`, or `leap status` on the target's node, shows it")
        })?;
        for (key, name) in [("nqn", &self.nqn), ("host_nqn", &self.host_nqn)] {
            if let Some(name) = name.as_ref().filter(|it| !is_nqn(it) || *it == discovery::NQN) {
                let error =
                    SetupError::in_key(key, format!("{name:?} is not the NQN of a drive or host"));
                return Err(error.help("write it like \"nqn.2026-12.org.example:web\""));
            }
        }
        if self.controller_key_file.is_some() && self.key_file.is_none() {
            return Err(SetupError::in_key("controller_key_file", "it needs `key_file` too"));
        } else if self.digests && transport != Transport::Tcp {
            return Err(SetupError::in_key("digests", "only TCP has digests"));
        } else if matches!(self.namespace, Some(0 | u32::MAX)) {
            return Err(SetupError::in_key("namespace", "no namespace has this id"));
        }
        Ok(Options {
            url: attach.to_string(),
            transport,
            address: address.into(),
            nqn,
            namespace: self.namespace,
            host_nqn: self.host_nqn.clone(),
            keys: None,
            digests: self.digests,
            size: self.size.map(|size| size.0),
            timeout: self.timeout.0,
        })
    }
}

impl Service for Remote {
    const NAME: &str = "remote";
    type Drive = Either;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["timeout", "digests", "key_file", "controller_key_file", "token_file"];
        check_timeout(self.timeout)?;
        if let Some(blob) = self.blob()? {
            return blob.plan(plan);
        } else if self.size.is_some_and(|size| size.0 < 4096) {
            return Err(SetupError::in_key("size", "it must be 4 KiB or more"));
        }
        plan.size = self.size.map(|size| size.0);
        self.options().map(drop)
    }

    async fn open(self, context: Context) -> Setup<Either> {
        if let Some(blob) = self.blob()? {
            return blob.open(context).await.map(Either::Blob);
        }
        let options = self.options()?;
        let read =
            move || Keys::read(self.key_file.as_deref(), self.controller_key_file.as_deref());
        let keys = crate::backends::unblock(read).await?;
        Host::open(Options { keys, ..options }, context).await.map(Either::Namespace)
    }
}

pub enum Either {
    Namespace(Host),
    Blob(PageBlob),
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $output:ty;)*) => {$(
        async fn $name(&self, $($argument: $kind),*) -> $output {
            match self {
                Self::Namespace(drive) => drive.$name($($argument),*).await,
                Self::Blob(drive) => drive.$name($($argument),*).await,
            }
        }
    )*};
}

impl Drive for Either {
    fn geometry(&self) -> Geometry {
        match self {
            Self::Namespace(drive) => drive.geometry(),
            Self::Blob(drive) => drive.geometry(),
        }
    }

    fn status(&self, status: &mut Status) {
        match self {
            Self::Namespace(drive) => drive.status(status),
            Self::Blob(drive) => drive.status(status),
        }
    }

    forward! {
        read(offset: u64, into: Sink, request: Request) -> Result;
        write(offset: u64, from: Source, request: Request) -> Result;
        flush(request: Request) -> Result;
        discard(offset: u64, len: u64, request: Request) -> Result;
        write_zeroes(offset: u64, len: u64, request: Request) -> Result;
        is_blank(offset: u64, len: u64) -> Result<bool>;
        command(command: leap_sdk::Command, request: Request) -> Result<u64>;
        append(zone: u64, from: Source, request: Request) -> Result<u64>;
        manage_zone(zone: u64, action: leap_sdk::ZoneAction, request: Request) -> Result;
        report_zones(zone: u64, into: &mut [leap_sdk::Zone]) -> Result;
        close() -> Result;
    }
}
