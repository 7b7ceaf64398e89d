//! Identify.

use super::features::WARNING_KELVINS;
use super::{Controller, MAX_TRANSFER_BYTES, NAMESPACE, Shape, events, logs, zoned};
use leap_proto::nvme::identify::{self, cns, command_set, descriptor};
use leap_proto::nvme::{self, Command, PAGE_BYTES, Status, event, register};
use leap_sdk::Geometry;
use zerocopy::{FromZeros, IntoBytes};

pub(super) const FIRMWARE: &str = env!("CARGO_PKG_VERSION");

impl Controller<'_> {
    pub(super) fn identify(&self, command: &Command) -> Result<Vec<u8>, Status> {
        let (what, id) = (command.cdw10 as u8, command.namespace);
        if what != cns::CONTROLLER {
            self.namespace_seen();
        }
        let description = *self.subsystem.description.borrow();
        let zones = description.and_then(|(_, geometry)| geometry.zones);
        let own_set = if zones.is_some() { command_set::ZONED } else { command_set::NVM };
        let asked_set = (command.cdw11 >> 24) as u8;
        let mut page = match (what, description) {
            (cns::COMMAND_SET_NAMESPACE..=cns::COMMAND_SET_ACTIVE_NAMESPACES, _)
                if !matches!(asked_set, command_set::NVM | command_set::ZONED) =>
            {
                return Err(Status::INVALID_FIELD);
            }
            (cns::COMMAND_SETS, _) => vec![1 << command_set::NVM | 1 << command_set::ZONED],
            (cns::COMMAND_SET_CONTROLLER, Some((_, geometry)))
                if asked_set == command_set::ZONED =>
            {
                // ZASL. An append is never split.
                let pages = (geometry.max_transfer as usize).min(MAX_TRANSFER_BYTES) / PAGE_BYTES;
                vec![pages.max(2).ilog2() as u8]
            }
            (cns::CONTROLLER, _) => self.describe_controller().as_bytes().to_vec(),
            (cns::ACTIVE_NAMESPACES | cns::COMMAND_SET_ACTIVE_NAMESPACES, _)
                if id >= 0xFFFF_FFFE =>
            {
                return Err(Status::INVALID_NAMESPACE);
            }
            (cns::ACTIVE_NAMESPACES, Some(_)) if id < NAMESPACE => NAMESPACE.as_bytes().to_vec(),
            (cns::COMMAND_SET_ACTIVE_NAMESPACES, Some(_))
                if id < NAMESPACE && asked_set == own_set =>
            {
                NAMESPACE.as_bytes().to_vec()
            }
            (cns::NAMESPACE | cns::NAMESPACE_DESCRIPTORS | cns::COMMAND_SET_NAMESPACE, _)
                if id != NAMESPACE =>
            {
                return Err(Status::INVALID_NAMESPACE);
            }
            (cns::COMMAND_SET_NAMESPACE, Some((shape, _))) if asked_set == command_set::ZONED => {
                zoned::describe(shape, zones.ok_or(Status::INVALID_FIELD)?).as_bytes().to_vec()
            }
            (cns::NAMESPACE, Some((shape, geometry))) => {
                self.describe_namespace(shape, geometry).as_bytes().to_vec()
            }
            (cns::NAMESPACE_DESCRIPTORS, Some(_)) => {
                let uuid = &self.subsystem.identity.uuid.as_bytes()[..];
                let [first, second] =
                    [descriptor::NGUID, descriptor::UUID].map(|it| [it, 16, 0, 0]);
                [&first, uuid, &second, uuid, &[descriptor::COMMAND_SET, 1, 0, 0, own_set]].concat()
            }
            (cns::NAMESPACE_DESCRIPTORS, None) => {
                return Err(Status::INVALID_NAMESPACE.do_not_retry());
            }
            (cns::ACTIVE_NAMESPACES | cns::NAMESPACE, _)
            | (cns::COMMAND_SET_NAMESPACE..=cns::COMMAND_SET_ACTIVE_NAMESPACES, _) => Vec::new(),
            _ => return Err(Status::INVALID_FIELD),
        };
        page.resize(PAGE_BYTES, 0);
        Ok(page)
    }

    fn describe_controller(&self) -> identify::Controller {
        use identify::Controller as Page;
        let identity = &self.subsystem.identity;
        let mut page = Page {
            sn: nvme::ascii(&identity.uuid.simple().to_string()),
            mn: nvme::ascii("Leap"),
            fr: nvme::ascii(FIRMWARE),
            rab: 5,
            mdts: (MAX_TRANSFER_BYTES / PAGE_BYTES).ilog2() as u8,
            ver: register::VERSION_1_4,
            oaes: event::ENABLE_NAMESPACE_CHANGED,
            cntrltype: 1,
            acl: 3,
            aerl: events::MAX_REQUESTS as u8 - 1,
            frmw: 0b11,
            lpa: Page::LPA_NAMESPACE_HEALTH | Page::LPA_EFFECTS | Page::LPA_OFFSETS,
            elpe: logs::ERROR_ENTRIES as u8 - 1,
            wctemp: WARNING_KELVINS,
            cctemp: WARNING_KELVINS + 30,
            sqes: 0x66,
            cqes: 0x44,
            nn: NAMESPACE,
            oncs: Page::ONCS_DATASET_MANAGEMENT
                | Page::ONCS_WRITE_ZEROES
                | Page::ONCS_FEATURE_SELECT,
            // Hosts read this once, and `apply` may later put a cache into the chain.
            vwc: Page::VWC_PRESENT | Page::VWC_FLUSH_ALL,
            subnqn: nvme::utf8(&identity.nqn),
            ..Page::new_zeroed()
        };
        self.transport.describe(&mut page);
        page
    }

    fn describe_namespace(&self, shape: Shape, geometry: Geometry) -> identify::Namespace {
        use identify::Namespace as Page;
        let blocks = shape.size / u64::from(shape.block_size);
        // In blocks, less one. Hosts split at 128 KiB or less.
        let span = |bytes: u32| (bytes.min(128 << 10) / shape.block_size).saturating_sub(1) as u16;
        let (unit, atomic) = (span(geometry.write_unit), span(geometry.atomic_size));
        let zeroed = geometry.discarded_zero && geometry.unwritten_zero;
        let mut page = Page {
            nsze: blocks,
            ncap: blocks,
            nuse: blocks,
            nvmcap: [shape.size, 0],
            nsfeat: Page::NSFEAT_ATOMICS | Page::NSFEAT_PREFERRED_SIZES,
            nmic: self.describe_controller().cmic >> 1 & 1,
            dlfeat: if zeroed {
                Page::DLFEAT_READS_ZERO | Page::DLFEAT_ZEROES_DEALLOCATE
            } else {
                0
            },
            nawun: atomic,
            nawupf: atomic,
            npwg: unit,
            npwa: unit,
            npdg: unit,
            npda: unit,
            nows: unit,
            nsattr: if shape.read_only { Page::NSATTR_WRITE_PROTECTED } else { 0 },
            nguid: self.subsystem.identity.uuid.into_bytes(),
            ..Page::new_zeroed()
        };
        page.lbaf[0].block_shift = shape.block_size.ilog2() as u8;
        page
    }
}
