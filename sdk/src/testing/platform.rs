//! The simulated world of one store: chance, kept memory and records.

use crate::host::{KeptMemory, Platform, Segment, Shared};
use crate::{Kept, Result, Setup, is_zero};
use leap_executor::{Frame, yield_now};
use serde_json::Value;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

/// A store's name, and a name of its choosing.
type Key = (String, String);

/// What outlives a runtime, and what one that is opening has put off.
#[derive(Default)]
pub(super) struct World {
    pub random: RefCell<fastrand::Rng>,
    pub kept: RefCell<BTreeMap<Key, Arc<Ram>>>,
    pub records: RefCell<BTreeMap<Key, Value>>,
    pub to_format: RefCell<BTreeSet<String>>,
    pub is_opening: Cell<bool>,
    pub unsaved_records: RefCell<BTreeMap<Key, Value>>,
    pub undo: RefCell<Vec<Frame<'static, ()>>>,
}

pub(super) struct Ram(Box<[AtomicU64]>);

impl Ram {
    pub fn new(len: u64) -> Arc<Self> {
        // Asking for zeroed integers leaves the pages untouched until they are used.
        let words = vec![0u64; len.div_ceil(8) as usize].into_boxed_slice();
        // SAFETY: on 64-bit machines `AtomicU64` has the layout of `u64`, and we own the box.
        Arc::new(Self(unsafe { Box::from_raw(Box::into_raw(words) as *mut [AtomicU64]) }))
    }

    fn size(&self) -> u64 {
        self.0.len() as u64 * 8
    }

    /// The same bytes in other memory, of at least `len` bytes.
    pub fn copy(self: &Arc<Self>, len: u64) -> Arc<Self> {
        let copy = Self::new(len.max(self.size()));
        let (from, to) = (Kept::new(self.clone(), false), Kept::new(copy.clone(), false));
        let mut page = [0; 4096];
        for piece in crate::pieces(0..self.size(), 4096) {
            let page = &mut page[..(piece.end - piece.start) as usize];
            from.read(piece.start, page);
            if !is_zero(page) {
                to.write(piece.start, page);
            }
        }
        copy
    }
}

// SAFETY: atomics are aligned to 8 bytes and may be written through a shared reference. Nothing
// else looks at their values.
unsafe impl KeptMemory for Ram {
    fn segment(&self) -> Segment {
        Segment { start: self.0.as_ptr().cast_mut().cast(), len: self.size() as usize }
    }

    fn reserve(&self, _: u64, _: u64) -> Result {
        Ok(())
    }

    fn zero(&self, offset: u64, len: u64) {
        // SAFETY: the range arrives checked, and the memory is never borrowed as bytes.
        unsafe { self.segment().start.add(offset as usize).write_bytes(0, len as usize) }
    }
}

pub(super) struct Instance {
    pub world: Rc<World>,
    pub store: String,
    pub is_home: bool,
    pub home: Option<crate::Store>,
    pub instances: usize,
    pub shared: Rc<Shared>,
}

impl Instance {
    fn key(&self, name: &str) -> Key {
        (self.store.clone(), name.into())
    }
}

impl Platform for Instance {
    fn random(&self) -> u64 {
        self.world.random.borrow_mut().u64(..)
    }

    fn keep<'a>(
        &'a self,
        name: &'a str,
        len: u64,
    ) -> Frame<'a, Setup<(Arc<dyn KeptMemory>, bool)>> {
        Frame::new(|| async move {
            let (memory, is_new) = {
                let mut kept = self.world.kept.borrow_mut();
                let is_new = !kept.contains_key(&self.key(name));
                let memory = kept.entry(self.key(name)).or_insert_with(|| Ram::new(len));
                if memory.size() < len {
                    *memory = memory.copy(len);
                }
                (memory.clone() as Arc<dyn KeptMemory>, is_new)
            };
            // The runtime can die with the memory made, but not yet filled.
            yield_now().await;
            Ok((memory, is_new))
        })
    }

    fn record(&self, key: &str) -> Option<Value> {
        let find =
            |records: &RefCell<BTreeMap<_, _>>| records.borrow().get(&self.key(key)).cloned();
        find(&self.world.unsaved_records).or_else(|| find(&self.world.records))
    }

    fn save_record<'a>(&'a self, key: &'a str, record: Value) -> Frame<'a, Setup> {
        Frame::new(|| async move {
            let World { is_opening, unsaved_records, records, .. } = &*self.world;
            yield_now().await;
            let records = if is_opening.get() { unsaved_records } else { records };
            records.borrow_mut().insert(self.key(key), record);
            yield_now().await;
            Ok(())
        })
    }

    fn on_failure(&self, undo: Frame<'static, ()>) {
        if self.world.is_opening.get() {
            self.world.undo.borrow_mut().push(undo);
        }
    }

    fn must_format(&self) -> bool {
        self.world.to_format.borrow().contains(&self.store)
    }

    fn is_home(&self) -> bool {
        self.is_home
    }

    fn home(&self) -> Option<crate::Store> {
        self.home.clone()
    }

    fn instances(&self) -> usize {
        self.instances
    }

    fn shared(&self) -> &Shared {
        &self.shared
    }
}

/// Kept memory and records for a back end that does real I/O, and so cannot be simulated.
/// Open it on a real loop with this, and give it a [`super::Guest`].
#[derive(Default)]
pub struct Host(Rc<World>);

impl Host {
    /// Opens a store that stands on no other. What earlier openings kept is still there.
    pub async fn open(&self, service: crate::ServiceType, keys: &Value) -> Setup<crate::Store> {
        let (world, store) = (self.0.clone(), service.name.into());
        let instance = Instance {
            world,
            store,
            is_home: true,
            home: None,
            instances: 1,
            shared: Rc::default(),
        };
        let context = crate::Context::new(service.name, Rc::new(instance));
        service.parse(keys, |name| Err(name.into()))?.open(context, Rc::default()).await
    }
}
