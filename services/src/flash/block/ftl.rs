//! The flash translation layer: where each unit lies, and which blocks hold how much of worth.
//! It knows nothing of time.

use crate::flash::design::BlockLayout;
use std::collections::VecDeque;
use std::ops::Range;

/// Marks an owner whose data will soon be discarded.
const TRANSIENT: u32 = 1 << 31;

/// A *slot* is a logical unit. A *place* is a physical one: they are numbered through the blocks
/// of plane 0, then those of plane 1.
pub struct Ftl {
    layout: BlockLayout,
    /// For each slot, 1 more than its place, or 0. Untouched parts take no memory.
    places: Vec<u32>,
    /// For each place, 1 more than its slot while it is valid, or 0.
    owners: Vec<u32>,
    /// For each block, its valid units, and those of them that are transient.
    counts: Vec<[u16; 2]>,
    planes: Vec<Plane>,
    mapped: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cells {
    Dense,
    Slc,
}

struct Plane {
    /// By [`Cells`].
    areas: [Area; 2],
    valid: u32,
}

/// Blocks that are filled one at a time. They are used again in the order of their erasing, which
/// spreads the wear.
#[derive(Default)]
struct Area {
    unused: Range<u32>,
    erased: VecDeque<u32>,
    /// The rest of the block that is being filled.
    open: Range<u32>,
    /// Oldest first.
    full: Vec<u32>,
}

/// A block that was emptied and erased.
pub struct Freed {
    pub block: u32,
    pub moved: u32,
}

impl Ftl {
    pub fn new(layout: BlockLayout, planes: u32) -> Self {
        let blocks = layout.blocks_per_plane();
        let plane = |plane: u32| {
            let (slc, end) = ((plane + 1) * blocks - layout.slc_blocks, (plane + 1) * blocks);
            let areas = [plane * blocks..slc, slc..end];
            Plane { areas: areas.map(|unused| Area { unused, ..Area::default() }), valid: 0 }
        };
        Self {
            layout,
            places: vec![0; layout.slots as usize],
            owners: vec![0; (planes * blocks * layout.units_per_block) as usize],
            counts: vec![[0; 2]; (planes * blocks) as usize],
            planes: (0..planes).map(plane).collect(),
            mapped: 0,
        }
    }

    fn area(&self, plane: u32, cells: Cells) -> &Area {
        &self.planes[plane as usize].areas[cells as usize]
    }

    fn plane_of(&self, place: u32) -> u32 {
        place / (self.layout.blocks_per_plane() * self.layout.units_per_block)
    }

    pub fn mapped(&self) -> u32 {
        self.mapped
    }

    pub fn is_mapped(&self, slot: u32) -> bool {
        self.places[slot as usize] != 0
    }

    /// A slot's plane, and its position in its block. One that is not mapped may hold data all the
    /// same, from before a restart, so it is taken to lie where a first fill would have put it.
    pub fn locate(&self, slot: u32) -> (u32, u32) {
        let (planes, per_block) = (self.planes.len() as u32, self.layout.units_per_block);
        match self.places[slot as usize].checked_sub(1) {
            Some(place) => (self.plane_of(place), place % per_block),
            None => (slot % planes, slot / planes % per_block),
        }
    }

    pub fn free_blocks(&self, plane: u32, cells: Cells) -> u32 {
        let area = self.area(plane, cells);
        (area.unused.len() + area.erased.len()) as u32
    }

    pub fn is_slc_full(&self, plane: u32) -> bool {
        self.area(plane, Cells::Slc).open.is_empty() && self.free_blocks(plane, Cells::Slc) == 0
    }

    /// The first plane from `wanted` on that can hold another unit, and still have garbage to
    /// collect. There is one whenever a slot is unmapped.
    pub fn plane_with_room(&self, wanted: u32) -> u32 {
        let BlockLayout { data_blocks, garbage_blocks, units_per_block, .. } = self.layout;
        let most = data_blocks * units_per_block + garbage_blocks * units_per_block / 2;
        let mut planes = (wanted..self.planes.len() as u32).chain(0..wanted);
        planes.find(|&plane| self.planes[plane as usize].valid < most).expect("a plane has room")
    }

    pub fn unmap(&mut self, slot: u32) {
        let Some(place) = self.places[slot as usize].checked_sub(1) else { return };
        let is_transient = self.owners[place as usize] & TRANSIENT != 0;
        (self.places[slot as usize], self.owners[place as usize]) = (0, 0);
        let [valid, transient] = &mut self.counts[(place / self.layout.units_per_block) as usize];
        *valid -= 1;
        *transient -= u16::from(is_transient);
        let plane = self.plane_of(place);
        self.planes[plane as usize].valid -= 1;
        self.mapped -= 1;
    }

    /// Gives an unmapped slot the next place of an area that has one. Returns its position in its
    /// block.
    pub fn append(&mut self, slot: u32, plane: u32, cells: Cells, is_transient: bool) -> u32 {
        let place = self.next_place(plane, cells);
        self.map(slot, place, plane, is_transient);
        place % self.layout.units_per_block
    }

    pub(super) fn next_place(&mut self, plane: u32, cells: Cells) -> u32 {
        let per_block = self.layout.units_per_block;
        let area = &mut self.planes[plane as usize].areas[cells as usize];
        if area.open.is_empty() {
            let block = area.unused.next().or_else(|| area.erased.pop_front());
            let block = block.expect("room is made before each write");
            area.open = block * per_block..(block + 1) * per_block;
        }
        let place = area.open.start;
        area.open.start += 1;
        if area.open.is_empty() {
            area.full.push(place / per_block);
        }
        place
    }

    /// Counts a block that was never used as full, and gives its first place.
    pub(super) fn take_block(&mut self, plane: u32) -> u32 {
        let area = &mut self.planes[plane as usize].areas[Cells::Dense as usize];
        let block = area.unused.next().expect("the drive is new");
        area.full.push(block);
        block * self.layout.units_per_block
    }

    pub(super) fn map(&mut self, slot: u32, place: u32, plane: u32, is_transient: bool) {
        self.places[slot as usize] = place + 1;
        self.owners[place as usize] = (slot + 1) | if is_transient { TRANSIENT } else { 0 };
        let [valid, transient] = &mut self.counts[(place / self.layout.units_per_block) as usize];
        *valid += 1;
        *transient += u16::from(is_transient);
        self.planes[plane as usize].valid += 1;
        self.mapped += 1;
    }

    /// The full block that is best emptied next, as its index among them, and its valid units.
    /// In SLC a transient unit counts twice, since it may yet go by itself (ScalaAFA, 5.5).
    pub fn victim(&self, plane: u32, cells: Cells) -> (usize, u32) {
        let full = self.area(plane, cells).full.iter();
        let counts = full.map(|&block| self.counts[block as usize].map(u32::from)).enumerate();
        let best = counts.min_by_key(|(_, [valid, transient])| valid + transient);
        best.map(|(index, [valid, _])| (index, valid)).expect("a block is full")
    }

    /// Moves the victim's valid units to dense blocks of its plane, of which one must be free.
    pub fn free_victim(&mut self, plane: u32, cells: Cells) -> Freed {
        let ((index, moved), per_block) = (self.victim(plane, cells), self.layout.units_per_block);
        let block = self.planes[plane as usize].areas[cells as usize].full.remove(index);
        for place in block * per_block..(block + 1) * per_block {
            if let Some(slot) = (self.owners[place as usize] & !TRANSIENT).checked_sub(1) {
                self.unmap(slot);
                self.append(slot, plane, Cells::Dense, false);
            }
        }
        self.planes[plane as usize].areas[cells as usize].erased.push_back(block);
        Freed { block, moved }
    }
}
