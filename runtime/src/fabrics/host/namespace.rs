//! What a target says about its namespace.

use super::MAX_TRANSFER_BYTES;
use leap_proto::fabrics::extension::promise;
use leap_proto::nvme::PAGE_BYTES;
use leap_proto::nvme::identify::{self, descriptor};
use leap_sdk::{Durability, Geometry, Size};
use serde::{Deserialize, Serialize};
use std::io;
use uuid::Uuid;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Namespace {
    pub id: u32,
    /// Its UUID, or else its NGUID. It is nil if it has neither.
    pub name: Uuid,
    pub geometry: Geometry,
    pub is_leap: bool,
    pub has_volatile_cache: bool,
    pub can_discard: bool,
    pub can_zero: bool,
}

impl Namespace {
    /// `names` is the list of its descriptors. Only a Leap node makes `promises`.
    pub fn new(
        id: u32,
        controller: &identify::Controller,
        page: &identify::Namespace,
        names: &[u8],
        promises: Option<u64>,
    ) -> io::Result<Self> {
        use identify::{Controller, Namespace as Page};
        let format = page.format();
        if page.nsze == 0 {
            return Err(io::Error::other(format!("it has no namespace {id}")));
        } else if format.metadata_bytes != 0 || !(9..=12).contains(&format.block_shift) {
            let rule = "blocks must be 512 to 4096 bytes long, with no metadata";
            return Err(io::Error::other(format!("its namespace cannot be used: {rule}")));
        }
        let block = 1 << format.block_shift;
        let mut geometry = Geometry::new(page.nsze.saturating_mul(block.into()), block);
        let most = PAGE_BYTES << if controller.mdts == 0 { 16 } else { controller.mdts.min(16) };
        geometry.max_transfer = most.min(MAX_TRANSFER_BYTES) as u32;
        let bytes = |less_one: u16| ((u32::from(less_one) + 1) * block).min(geometry.max_transfer);
        if page.nsfeat & Page::NSFEAT_PREFERRED_SIZES != 0 {
            geometry.write_unit = bytes(page.npwg);
        }
        let has_atomics = page.nsfeat & Page::NSFEAT_ATOMICS != 0 && page.nabspf == 0;
        geometry.atomic_size = bytes(if has_atomics { page.nawupf } else { 0 });
        geometry.read_only = page.nsattr & Page::NSATTR_WRITE_PROTECTED != 0;
        // Every write is sent with FUA. A discard cannot be, so it promises nothing.
        geometry.volatile_cache = false;
        geometry.unwritten_zero = page.dlfeat & 7 == Page::DLFEAT_READS_ZERO;
        if let Some(promises) = promises {
            geometry.unwritten_zero = promises & promise::UNWRITTEN_ZERO != 0;
            geometry.durability = match promises {
                _ if promises & promise::SURVIVES_POWER_CUT != 0 => Durability::PowerCut,
                _ if promises & promise::SURVIVES_RESTART != 0 => Durability::Restart,
                _ => Durability::Nothing,
            };
        }
        let uuid =
            descriptor::find(names, descriptor::UUID).and_then(|it| Uuid::from_slice(it).ok());
        Ok(Self {
            id,
            name: uuid.unwrap_or(Uuid::from_bytes(page.nguid)),
            geometry,
            is_leap: promises.is_some(),
            has_volatile_cache: controller.vwc & Controller::VWC_PRESENT != 0,
            can_discard: controller.oncs & Controller::ONCS_DATASET_MANAGEMENT != 0,
            can_zero: controller.oncs & Controller::ONCS_WRITE_ZEROES != 0,
        })
    }

    /// Whether it can stand for a drive that was opened as `promised`.
    pub fn check(&self, promised: &Geometry) -> io::Result<()> {
        let Geometry { size, block_size, .. } = self.geometry;
        let problem = if size < promised.size {
            format!("its namespace has {}, not {}", Size(size), Size(promised.size))
        } else if block_size > promised.block_size {
            format!("its blocks have {block_size} bytes, not {}", promised.block_size)
        } else if self.geometry.zones != promised.zones {
            "its zones are not those that the store was opened with; restart the node".into()
        } else if self.geometry.max_transfer < promised.max_transfer {
            "it takes smaller transfers than it did".into()
        } else {
            return Ok(());
        };
        Err(io::Error::other(problem))
    }
}
