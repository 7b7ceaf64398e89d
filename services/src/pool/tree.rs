//! Trees that say where a volume's chunks are, and that share whatever they have in common.
//!
//! A node or chunk counts its sharers: the pointers to it beyond the first. A look-up goes from
//! the root to a leaf, however many snapshots there are.

use super::keys;
use leap_sdk::persist::{Allocator, Change, Interruption, Map, Reservation};
use leap_sdk::prelude::*;
use std::ops::Range;

const FAN_BITS: u64 = 9;
/// A node fills one page of the map, so damage to it harms only the trees that it is in.
pub const FAN: u64 = 1 << FAN_BITS;
pub const SHARERS_PER_WORD: u64 = 4;

pub type Step<T = ()> = Result<T, Interruption>;

/// Names a chunk, at level 0, or a node of pointers to the level below. It is 0 for a hole.
///
/// What is reached through own pointers alone is changed in place. A chunk's pointer does not
/// turn own again merely because the other sharers have left: until their leaving is durable, a
/// power cut would bring them back, to data that has been overwritten.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Pointer(pub u64);

impl Pointer {
    pub fn own(level: u64, index: u64) -> Self {
        Self((index + 1) << 4 | level << 1 | 1)
    }

    pub fn shared(self) -> Self {
        Self(self.0 & !1)
    }

    pub fn is_hole(self) -> bool {
        self.0 == 0
    }

    pub fn is_own(self) -> bool {
        self.0 & 1 == 1
    }

    pub fn level(self) -> u64 {
        self.0 >> 1 & 7
    }

    pub fn index(self) -> u64 {
        (self.0 >> 4) - 1
    }

    /// The keys of a node's pointers.
    pub fn children(self) -> Range<u64> {
        let first = keys::NODES + self.index() * FAN;
        first..first + FAN
    }

    /// The key of the node's pointer that leads to `chunk`.
    pub fn towards(self, chunk: u64) -> u64 {
        self.children().start + (chunk >> (FAN_BITS * (self.level() - 1))) % FAN
    }

    /// Whether a tree with this root is high enough to hold `chunk`.
    fn reaches(self, chunk: u64) -> bool {
        !self.is_hole() && chunk >> (FAN_BITS * self.level()) == 0
    }

    /// The key that holds its count of sharers, and the count's first bit.
    pub fn counter(self) -> (u64, u64) {
        let table = if self.level() == 0 { keys::CHUNK_SHARERS } else { keys::NODE_SHARERS };
        (table + self.index() / SHARERS_PER_WORD, self.index() % SHARERS_PER_WORD * 16)
    }

    pub fn is_sole(self, change: &mut Change) -> Step<bool> {
        let (key, shift) = self.counter();
        Ok(self.is_own() || change.get(key)? >> shift & 0xffff == 0)
    }
}

/// Where the search for a chunk ends.
#[derive(Clone, Copy)]
pub enum Found {
    /// It is own if the whole path to it is.
    Leaf(Pointer),
    /// There is nothing before this chunk.
    Gap(u64),
}

/// Finds the leaf of `chunk` in the tree whose root's pointer has the key `root`.
#[inline]
pub fn descend(change: &mut Change, root: u64, chunk: u64) -> Step<Found> {
    descend_while(change, root, chunk, |_, _| Ok(true))
}

/// Like [`descend`], where the nodes that `enter` refuses count as gaps.
#[inline]
pub fn descend_while(
    change: &mut Change,
    root: u64,
    chunk: u64,
    enter: impl Fn(&mut Change, Pointer) -> Step<bool>,
) -> Step<Found> {
    let mut node = Pointer(change.get(root)?);
    if !node.reaches(chunk) || !enter(change, node)? {
        return Ok(Found::Gap(u64::MAX));
    }
    let mut is_own = node.is_own();
    while node.level() > 1 {
        let child = Pointer(change.get(node.towards(chunk))?);
        if child.is_hole() || !enter(change, child)? {
            return Ok(Found::Gap((chunk + 1).next_multiple_of(FAN.pow(node.level() as u32 - 1))));
        }
        (node, is_own) = (child, is_own && child.is_own());
    }
    Ok(Found::Leaf(if is_own { node } else { node.shared() }))
}

/// The key of the pointer to `chunk`, and whether the path there is the tree's own. Nothing if it
/// has no leaf, or finding that would mean waiting.
#[inline]
pub fn key_now(map: &Map, root: u64, chunk: u64) -> Option<(u64, bool)> {
    let mut node = Some(Pointer(map.try_get(root)?)).filter(|root| root.reaches(chunk))?;
    let mut is_own = node.is_own();
    while node.level() > 1 {
        node = Pointer(map.try_get(node.towards(chunk))?);
        is_own &= node.is_own();
    }
    (!node.is_hole()).then(|| (node.towards(chunk), is_own))
}

/// Whether another tree has `chunk` too. It must not be a hole.
pub fn is_shared(change: &mut Change, root: u64, chunk: u64) -> Step<bool> {
    match descend_while(change, root, chunk, |change, node| node.is_sole(change))? {
        Found::Leaf(leaf) => Ok(!Pointer(change.get(leaf.towards(chunk))?).is_sole(change)?),
        Found::Gap(_) => Ok(true),
    }
}

/// Gives the pointer at `key` one more sharer, and returns it.
pub fn share(change: &mut Change, key: u64) -> Step<Pointer> {
    let pointer = Pointer(change.get(key)?).shared();
    if !pointer.is_hole() {
        let (counter, shift) = pointer.counter();
        change.set(key, pointer.0)?;
        change.add(counter, 1 << shift)?;
    }
    Ok(pointer)
}

/// The key of the first of a node's pointers that is not a hole.
pub fn first_child(change: &mut Change, node: Pointer) -> Step<Option<u64>> {
    for key in node.children() {
        if change.get(key)? != 0 {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// How far a tree is from having its own path to a chunk.
pub enum Path {
    Own,
    /// It needs a new node: a copy of this one, or for a hole an empty one.
    Needs(Pointer),
}

/// The space of all the trees.
pub struct Forest {
    pub nodes: Allocator,
    pub chunks: Allocator,
}

impl Forest {
    /// Sets the pointer at `key`, and lets go of what it named, which it returns. A node must be
    /// shared or empty.
    pub fn replace(&self, change: &mut Change, key: u64, new: Pointer) -> Step<Pointer> {
        let old = Pointer(change.set(key, new.0)?);
        if old.is_hole() {
        } else if old.is_sole(change)? {
            let space = if old.level() == 0 { &self.chunks } else { &self.nodes };
            space.free(change, old.index()..old.index() + 1)?;
        } else {
            let (counter, shift) = old.counter();
            change.add(counter, -1 << shift)?;
        }
        Ok(old)
    }

    /// Makes the path to `chunk` the tree's own, as far as one `spare` node allows.
    pub fn own_path(
        &self,
        change: &mut Change,
        root: u64,
        chunk: u64,
        mut spare: Option<&Reservation>,
    ) -> Step<Path> {
        let mut key = root;
        let mut level = u64::from(chunk.max(1).ilog2()) / FAN_BITS + 1;
        while level > 0 {
            let old = Pointer(change.get(key)?);
            let is_too_low = key == root && !old.is_hole() && !old.reaches(chunk);
            let node = if !old.is_hole() && !is_too_low && old.is_sole(change)? {
                Pointer::own(old.level(), old.index())
            } else if let Some(spare) = spare.take() {
                self.nodes.claim(change, spare)?;
                let level = if old.is_hole() { level } else { old.level() + u64::from(is_too_low) };
                let node = Pointer::own(level, spare.start());
                if is_too_low {
                    change.set(node.children().start, old.0)?;
                    change.set(root, node.0)?;
                    continue;
                } else if !old.is_hole() {
                    copy(change, old, node)?;
                }
                self.replace(change, key, node)?;
                node
            } else {
                return Ok(Path::Needs(if is_too_low { Pointer::default() } else { old }));
            };
            change.set(key, node.0)?;
            (key, level) = (node.towards(chunk), node.level() - 1);
        }
        Ok(Path::Own)
    }

    /// Frees the empty nodes on the path from `key` to `chunk`, which is the tree's own.
    pub fn prune(&self, change: &mut Change, key: u64, chunk: u64) -> Step {
        let node = Pointer(change.get(key)?);
        if node.level() > 1 {
            self.prune(change, node.towards(chunk), chunk)?;
        }
        if change.get(node.towards(chunk))? == 0 && first_child(change, node)?.is_none() {
            self.replace(change, key, Pointer::default())?;
        }
        Ok(())
    }

    /// Returns what has been freed to the store below.
    pub async fn reclaim(&self) -> Result {
        self.chunks.reclaim().await?;
        self.nodes.reclaim().await
    }
}

/// Has an empty node share all the children of another.
fn copy(change: &mut Change, from: Pointer, to: Pointer) -> Step {
    // Neighbours' counts are in one word, and one change for them keeps the journal short.
    let (mut counter, mut more) = (from.counter().0, 0i64);
    for (from, to) in from.children().zip(to.children()) {
        let child = Pointer(change.get(from)?).shared();
        if !child.is_hole() {
            change.set(from, child.0)?;
            change.set(to, child.0)?;
            let (key, shift) = child.counter();
            if key != counter {
                change.add(std::mem::replace(&mut counter, key), std::mem::take(&mut more))?;
            }
            more += 1 << shift;
        }
    }
    change.add(counter, more).map(drop)
}
