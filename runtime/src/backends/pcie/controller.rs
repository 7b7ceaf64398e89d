//! Starting, stopping and identifying the controller (NVMe 1.4, 7.6). All of it blocks.

use super::device::Device;
use super::iommu;
use super::queue::{MAX_ENTRIES, PAIR_BYTES, Place, QueuePair};
use crate::backends::zoned;
use leap_os::{Mapping, sealed_memory};
use leap_proto::nvme::identify::{self, cns, command_set};
use leap_proto::nvme::opcode::admin;
use leap_proto::nvme::register::{self, cap, cc, csts};
use leap_proto::nvme::zoned::report;
use leap_proto::nvme::{Command, feature, text};
use leap_sdk::{Geometry, Setup, SetupError};
use std::sync::Arc;
use std::time::{Duration, Instant};
use zerocopy::transmute;

const IO_QUEUE: u32 = 1;
const ADMIN_TIMEOUT: Duration = Duration::from_secs(30);
/// A stop that takes longer is forced, since guests may be waiting for their memory.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);
/// CAP.MPSMIN.
const SMALLEST_PAGE_MASK: u64 = 0xF << 48;

pub struct Controller {
    /// The admin queues, and the I/O queues.
    places: [Place; 2],
    pub device: Device,
    ready_timeout: Duration,
    /// CC, but for its enable bit.
    configuration: u32,
    /// Its model, serial number and namespace.
    pub name: String,
    pub facts: Facts,
}

/// What the I/O path needs to know.
#[derive(Clone, Copy, PartialEq)]
pub struct Facts {
    pub geometry: Geometry,
    pub namespace: u32,
    pub has_cache: bool,
    pub can_discard: bool,
    pub can_write_zeroes: bool,
}

fn wait_for<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        match probe() {
            None if began.elapsed() < limit => std::thread::sleep(Duration::from_micros(200)),
            found => return found,
        }
    }
}

impl Controller {
    pub fn open(address: &str, namespace: Option<u32>) -> Setup<(Self, QueuePair)> {
        let device = Device::open(address)?;
        device.allow_dma(false);
        let abilities =
            u64::from(device.read(register::CAP + 4)) << 32 | u64::from(device.read(register::CAP));
        if abilities & SMALLEST_PAGE_MASK != 0 || abilities & cap::QUEUE_ENTRIES_MASK == 0 {
            return Err(SetupError::new("the SSD does not answer, or does not take 4 KiB pages"));
        }
        let stride = 4 << (abilities >> cap::DOORBELL_STRIDE_SHIFT & 0xF);
        let doorbell = |index: usize| register::DOORBELLS as usize + index * stride;
        let registers = Arc::new(device.map_registers(doorbell(4))?);
        let entries =
            (abilities & cap::QUEUE_ENTRIES_MASK).min(u64::from(MAX_ENTRIES) - 1) as u16 + 1;
        let place = |queue: usize| -> Setup<Place> {
            let len = PAIR_BYTES.next_multiple_of(rustix::param::page_size());
            let memory = Mapping::new(sealed_memory("leap-ssd-queues", len as u64)?, 0, len, true)?;
            let bus_address = iommu::QUEUES_ADDRESS + (queue * len) as u64;
            iommu::map(&device.container, bus_address, memory.start().addr().get(), len)?;
            let doorbells = [doorbell(2 * queue), doorbell(2 * queue + 1)];
            Ok(Place {
                memory: memory.into(),
                bus_address,
                registers: registers.clone(),
                doorbells,
                entries,
            })
        };
        let places = [place(0)?, place(1)?];
        let ready_timeout =
            Duration::from_millis(500) * (1 + u32::from((abilities >> cap::TIMEOUT_SHIFT) as u8));
        let geometry = Geometry::new(0, 512);
        let facts = Facts {
            geometry,
            namespace: 0,
            has_cache: false,
            can_discard: false,
            can_write_zeroes: false,
        };
        let (configuration, name) = (cc::for_host(abilities), String::new());
        let mut controller = Self { places, device, ready_timeout, configuration, name, facts };

        controller.stop();
        let queue;
        (controller.name, controller.facts, queue) = controller.start(namespace)?;
        Ok((controller, queue))
    }

    fn start(&self, namespace: Option<u32>) -> Setup<(String, Facts, QueuePair)> {
        let mut admin = self.enable()?;
        let has_sets = self.configuration & cc::COMMAND_SET_MASK != 0;
        let (name, mut facts) = describe(&mut admin, namespace, has_sets)?;
        let mut queue = self.create_queues(&mut admin)?;
        if facts.geometry.zones.is_some() {
            let command = Command { prp1: queue.page_address(0), ..report(facts.namespace, 0, 1) };
            execute(&mut queue, command)?;
            zoned::measure(&mut facts.geometry, &queue.read_page(0)).map_err(SetupError::new)?;
        }
        Ok((name, facts, queue))
    }

    fn wait_for_status(&self, limit: Duration, mask: u32, wanted: u32) -> bool {
        let settled = || {
            Some(self.device.read(register::CSTS))
                .filter(|&status| status & mask == wanted || status == !0)
        };
        wait_for(limit, settled).is_some_and(|status| status != !0)
    }

    /// Whether it has given up, or gone.
    pub fn is_broken(&self) -> bool {
        self.device.read(register::CSTS) & (csts::FATAL | csts::READY) != csts::READY
    }

    /// Ends every command. After this the SSD touches no memory.
    pub fn stop(&self) {
        self.device.write(register::CC, 0);
        let has_stopped = self.wait_for_status(STOP_TIMEOUT, csts::READY, 0);
        self.device.allow_dma(false);
        if !has_stopped {
            self.device.reset_function();
        }
    }

    /// Undoes [`Self::stop`].
    pub fn restart(&self) -> Setup<QueuePair> {
        let (name, facts, queue) = self.start(Some(self.facts.namespace))?;
        if name != self.name || facts != self.facts {
            return Err(SetupError::new("the SSD is no longer as it was when the store opened"));
        }
        Ok(queue)
    }

    fn enable(&self) -> Setup<QueuePair> {
        if !self.wait_for_status(self.ready_timeout, csts::READY, 0) {
            return Err(SetupError::new("the SSD does not answer a reset"));
        }
        let (place, last) = (&self.places[0], u32::from(self.places[0].entries) - 1);
        let admin = QueuePair::new(place.clone());
        self.device.allow_dma(true);
        self.device.write(register::AQA, last << 16 | last);
        self.device.write_wide(register::ASQ, place.bus_address);
        self.device.write_wide(register::ACQ, place.completions_address());
        self.device.write(register::CC, self.configuration);
        self.device.write(register::CC, self.configuration | cc::ENABLE);
        if !self.wait_for_status(self.ready_timeout, csts::READY, csts::READY) {
            return Err(SetupError::new("the SSD does not become ready"));
        }
        self.device.write(register::INTMS, !0);
        Ok(admin)
    }

    fn create_queues(&self, admin: &mut QueuePair) -> Setup<QueuePair> {
        let place = &self.places[1];
        let queue = QueuePair::new(place.clone());
        let cdw10 = feature::NUMBER_OF_QUEUES.into();
        execute(admin, Command { opcode: admin::SET_FEATURES, cdw10, ..Command::default() })?;
        let cdw10 = (u32::from(place.entries) - 1) << 16 | IO_QUEUE;
        for (opcode, prp1, cdw11) in [
            (admin::CREATE_COMPLETION_QUEUE, place.completions_address(), 0),
            (admin::CREATE_SUBMISSION_QUEUE, place.bus_address, IO_QUEUE << 16),
        ] {
            let cdw11 = cdw11 | Command::QUEUE_CONTIGUOUS;
            execute(admin, Command { opcode, prp1, cdw10, cdw11, ..Command::default() })?;
        }
        Ok(queue)
    }

    /// Tells the SSD that its power may go.
    pub fn shut_down(&self) {
        if !self.is_broken() {
            self.device.write(register::CC, self.configuration | cc::ENABLE | cc::SHUTDOWN_NORMAL);
            self.wait_for_status(SHUTDOWN_TIMEOUT, csts::SHUTDOWN_MASK, csts::SHUTDOWN_COMPLETE);
        }
    }
}

fn execute(admin: &mut QueuePair, command: Command) -> Setup {
    admin.push(command);
    let ended = wait_for(ADMIN_TIMEOUT, || {
        let mut status = None;
        admin.turn(|completion| status = Some(completion.status()));
        status
    });
    let failed = |how| SetupError::new(format!("the SSD's command {:#04x} {how}", command.opcode));
    match ended {
        Some(status) if status.is_success() => Ok(()),
        Some(status) => Err(failed(format!("failed: {status}"))),
        None => Err(failed("timed out".into())),
    }
}

fn describe(
    admin: &mut QueuePair,
    namespace: Option<u32>,
    has_sets: bool,
) -> Setup<(String, Facts)> {
    let mut identify = |what: u8, namespace| {
        let (opcode, prp1, cdw10) = (admin::IDENTIFY, admin.page_address(0), what.into());
        let set =
            if what == cns::COMMAND_SET_NAMESPACE { command_set::ZONED } else { command_set::NVM };
        let cdw11 = u32::from(set) << 24;
        execute(admin, Command { opcode, namespace, prp1, cdw10, cdw11, ..Command::default() })
            .map(|()| admin.read_page(0))
    };
    let whole: identify::Controller = transmute!(identify(cns::CONTROLLER, 0)?);
    // NVMe 1.0 has no such list, and numbers its namespaces from 1 with no gaps.
    let active: Option<[u32; 1024]> =
        identify(cns::ACTIVE_NAMESPACES, 0).ok().map(|list| transmute!(list));
    let namespace = namespace.or(active.map(|active| active[0])).unwrap_or(1);
    let part = (1..=whole.nn).contains(&namespace).then(|| identify(cns::NAMESPACE, namespace));
    let part: Option<identify::Namespace> = part.transpose()?.map(|page| transmute!(page));
    let part = part.filter(|part| part.nsze > 0).ok_or_else(|| {
        SetupError::in_key("namespace", "the SSD has no such namespace of ordinary blocks")
    })?;
    let format = part.format();
    if format.metadata_bytes != 0 || !(9..=12).contains(&format.block_shift) {
        return Err(SetupError::new(
            "the namespace has metadata, or blocks outside 512 to 4096 bytes",
        )
        .help("choose another format with `nvme format`, which erases it"));
    }

    let block_size = 1u32 << format.block_shift;
    let mut geometry = Geometry::new(part.nsze.saturating_mul(block_size.into()), block_size);
    if (1..8).contains(&whole.mdts) {
        geometry.max_transfer = 4096 << whole.mdts;
    }
    if part.nsfeat & identify::Namespace::NSFEAT_PREFERRED_SIZES != 0 {
        geometry.write_unit = (u32::from(part.npwg) + 1) * block_size;
    }
    geometry.atomic_size = block_size;
    // Every write is sent with FUA: see `Ssd::durably`.
    geometry.volatile_cache = false;
    geometry.read_only = part.nsattr & identify::Namespace::NSATTR_WRITE_PROTECTED != 0;
    // Some older SSDs hang when they are asked for descriptors.
    let is_zoned = has_sets
        && zoned::is_zoned(&identify(cns::NAMESPACE_DESCRIPTORS, namespace)?)
            .map_err(SetupError::new)?;
    if is_zoned {
        let page = transmute!(identify(cns::COMMAND_SET_NAMESPACE, namespace)?);
        zoned::describe(&mut geometry, &part, &page).map_err(SetupError::new)?;
    }
    // Zeroes must keep their place among a zone's writes, and only a reset frees its space.
    let optional = if is_zoned { 0 } else { whole.oncs };
    let facts = Facts {
        geometry,
        namespace,
        has_cache: whole.vwc & identify::Controller::VWC_PRESENT != 0,
        can_discard: optional & identify::Controller::ONCS_DATASET_MANAGEMENT != 0,
        can_write_zeroes: optional & identify::Controller::ONCS_WRITE_ZEROES != 0,
    };
    Ok((format!("{:?} {:?} namespace {namespace}", text(&whole.mn), text(&whole.sn)), facts))
}
