//! The `rack` type. The node finds it a lender, and from there on it is a `remote`.

use super::Transport;
use super::auth::Keys;
use super::host::{Host, Options};
use super::remote::{check_timeout, default_timeout};
use crate::rack::{Lease, RECORD, STORE_TYPE, Stage, Terms};
use leap_sdk::prelude::*;

/// Space that is leased from another node of the manifest's `[rack]`.
#[derive(Deserialize, JsonSchema)]
pub struct Borrowed {
    /// How much it holds. The lender sets that much aside. It can grow.
    size: Size,
    /// The requests a second that the lender reserves for it, and holds it to.
    #[serde(default)]
    iops: u64,
    /// The same for bytes a second.
    bandwidth: Option<Size>,
    /// How long a request waits for an answer, or for the connection to come back.
    #[serde(default = "default_timeout")]
    timeout: Interval,
}

impl Borrowed {
    pub fn terms(&self) -> Setup<Terms> {
        let bandwidth = self.bandwidth.unwrap_or_default().0;
        Ok(Terms { size: self.size.whole_blocks("size")?, iops: self.iops, bandwidth })
    }
}

impl Service for Borrowed {
    const NAME: &str = STORE_TYPE;
    type Drive = Host;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["timeout", "iops", "bandwidth"];
        plan.size = Some(self.terms()?.size);
        check_timeout(self.timeout)
    }

    async fn open(self, context: Context) -> Setup<Host> {
        let Some(Lease { secret, stage, url: Some(url), .. }) = context.record(RECORD)? else {
            return Err(SetupError::new("it has no lease"));
        };
        let attach = url.parse().map_err(SetupError::new)?;
        let (transport, address) = Transport::of(&attach)?;
        let options = Options {
            transport,
            address: address.into(),
            url,
            nqn: secret.nqn(),
            namespace: None,
            host_nqn: Some(secret.host_nqn()),
            keys: Some(Keys::of_lease(&secret)),
            digests: false,
            // Without a size it waits for the lender, which a new store should have met.
            size: Some(self.terms()?.size).filter(|_| stage != Stage::New),
            timeout: self.timeout.0,
        };
        Host::open(options, context).await
    }
}
