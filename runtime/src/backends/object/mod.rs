//! A drive in a bucket. `leap-log` is the drive, and these are the buckets that it can be in.

mod client;
mod cloud;
mod connector;
mod credentials;
mod folder;
mod url;

use leap_log::objects::{self, Bucket, Objects, Settings};
use leap_log::{Log, drive_size};
use leap_sdk::prelude::*;
use std::path::PathBuf;
use std::time::Duration;
use url::Location;

const OBJECT_BYTES: usize = 8 << 20;

/// A writable drive in an S3 bucket, an Azure container or a folder.
#[derive(Clone, Deserialize, JsonSchema)]
pub struct Object {
    /// `s3://BUCKET/PREFIX`, `az://CONTAINER/PREFIX` or `file://FOLDER`. At first it must be empty.
    url: String,
    /// The drive's size. Only what is written takes space.
    size: Size,
    /// The service's address, if it is not Amazon's or Azure's own.
    endpoint: Option<String>,
    /// The S3 bucket's region: by default `AWS_REGION`, or us-east-1.
    region: Option<String>,
    /// Lines such as `AWS_ACCESS_KEY_ID=...`, in place of the environment's.
    credentials_file: Option<PathBuf>,
    /// Ask the cloud's metadata service for this machine's own credentials.
    #[serde(default)]
    instance_credentials: bool,
    /// How long a request waits for the bucket: 20s by default.
    timeout: Option<Interval>,
    /// How long another node waits before it takes over from this one: 15s by default.
    lease: Option<Interval>,
    /// RAM for the map: 16MiB by default. Each MiB covers 512 MiB of data in frequent use.
    cache_size: Option<Size>,
}

fn span(key: &str, given: Option<Interval>, default_seconds: u64) -> Setup<Duration> {
    let span = given.map_or(Duration::from_secs(default_seconds), |given| given.0);
    let is_sound = (Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&span);
    if is_sound { Ok(span) } else { Err(SetupError::in_key(key, "it must be from 100ms to 1h")) }
}

impl Object {
    fn check(&self) -> Setup<(Location, Settings)> {
        let location = Location::parse(&self.url)?;
        self.endpoint.as_deref().map_or(Ok(()), url::check_endpoint)?;
        self.region.as_deref().map_or(Ok(()), |region| url::check_name("region", region))?;
        let is_folder = matches!(location, Location::Folder(_));
        let is_s3 = matches!(location, Location::Cloud(url::Provider::S3, ..));
        let misfits = [
            ("endpoint", self.endpoint.is_some() && is_folder),
            ("region", self.region.is_some() && !is_s3),
            ("credentials_file", self.credentials_file.is_some() && is_folder),
            ("instance_credentials", self.instance_credentials && is_folder),
        ];
        if let Some((key, _)) = misfits.iter().find(|(_, is_misfit)| *is_misfit) {
            return Err(SetupError::in_key(key, "it means nothing for this kind of `url`"));
        }
        let settings = Settings {
            place: self.url.trim_end_matches('/').into(),
            size: drive_size(self.size)?,
            timeout: span("timeout", self.timeout, 20)?,
            lease: span("lease", self.lease, 15)?,
            cache_bytes: self.cache_size.map_or(16 << 20, |size| size.0),
            segment_bytes: OBJECT_BYTES,
        };
        Ok((location, settings))
    }
}

impl Service for Object {
    const NAME: &str = "object";
    type Drive = Log<Objects>;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.size = Some(self.check()?.1.size);
        // Another drive at a new endpoint is refused, as a missing one is.
        plan.adjustable = &[
            "endpoint",
            "region",
            "credentials_file",
            "instance_credentials",
            "timeout",
            "lease",
            "cache_size",
        ];
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Self::Drive> {
        let (location, settings) = self.check()?;
        let bucket: Box<dyn Bucket> = match location {
            Location::Folder(path) => Box::new(folder::Folder::new(path)?),
            Location::Cloud(provider, name, prefix) => Box::new(
                cloud::Cloud::new(client::Target { provider, name, prefix, keys: self }).await?,
            ),
        };
        objects::open(&context, bucket, settings).await
    }
}
