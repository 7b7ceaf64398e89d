//! The `pcie` type: an NVMe SSD, driven from user space through VFIO.
//!
//! Setting the controller up blocks, and runs on a helper thread. I/O has one pair of queues, which
//! the store's core polls.

mod controller;
mod device;
mod drive;
mod engine;
mod iommu;
mod passed;
mod queue;

pub use passed::ssd_refusal;

use super::helper::unblock;
use controller::Controller;
use drive::Ssd;
use leap_sdk::prelude::*;
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const RECORD: &str = "ssd";

/// An NVMe SSD, driven through VFIO.
#[derive(Deserialize, JsonSchema)]
pub struct Pcie {
    /// Its PCI address, as `lspci -D` prints it: "0000:3b:00.0".
    address: String,
    /// Which of its namespaces. By default, the first.
    namespace: Option<u32>,
    /// How long a command may take before the controller is reset. 10 s by default.
    timeout: Option<Interval>,
    /// With `false`, data is copied, and guests' memory is not locked in RAM for the SSD to reach.
    direct: Option<bool>,
}

impl Pcie {
    /// The address as Linux spells it.
    fn address(&self) -> Setup<String> {
        let number =
            |text, most| u32::from_str_radix(text, 16).ok().filter(|&number| number <= most);
        let parsed = || {
            let (rest, function) = self.address.split_once('.')?;
            let (rest, slot) = rest.rsplit_once(':')?;
            let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
            let (domain, bus) = (number(domain, u32::MAX)?, number(bus, 0xFF)?);
            Some(format!(
                "{domain:04x}:{bus:02x}:{:02x}.{}",
                number(slot, 0x1F)?,
                number(function, 7)?
            ))
        };
        parsed().ok_or_else(|| {
            SetupError::in_key("address", format!("{:?} is not a PCI address", self.address))
                .help("write one like \"0000:3b:00.0\"; `lspci -D` lists them")
        })
    }
}

impl Service for Pcie {
    const NAME: &str = "pcie";
    type Drive = Ssd;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.adjustable = &["timeout", "direct"];
        if self.timeout.is_some_and(|timeout| timeout.0 < Duration::from_millis(100)) {
            return Err(SetupError::in_key("timeout", "it must be at least 100ms"));
        }
        self.address().map(drop)
    }

    async fn open(self, context: Context) -> Setup<Ssd> {
        let (address, namespace) = (self.address()?, self.namespace);
        let place = format!("{address} {namespace:?}");
        let (controller, queue) = unblock(move || Controller::open(&address, namespace)).await?;

        let found = (place, controller.name.clone());
        match context.record::<(String, String)>(RECORD)? {
            Some(known) if known == found => {}
            Some((place, name)) if place == found.0 && !context.must_format() => {
                let message = format!("the SSD there is {}, but this node knows {name}", found.1);
                let help = format!("correct the address, or run `leap format {}`", context.name());
                unblock(move || drop(controller)).await;
                return Err(SetupError::new(message).help(help));
            }
            _ => context.save_record(RECORD, &found).await?,
        }
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0);
        let zoned = super::zoned::Zoned::open(&controller.facts.geometry, &context).await?;
        Ok(Ssd::new(controller, queue, timeout, self.direct.unwrap_or(true), zoned, context))
    }
}
