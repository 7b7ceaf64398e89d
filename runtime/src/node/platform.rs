//! What the node gives to a store: kept memory, records, and a way to undo its opening.

use super::state::State;
use super::{blame, kept};
use crate::link::Glue;
use leap_executor::Frame;
use leap_sdk::host::{Bare, KeptMemory, Platform, Shared};
use leap_sdk::{Setup, SetupError, Store};
use serde_json::Value;
use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// What the instances of one opening of a store share.
pub struct World {
    pub name: String,
    pub state: Arc<State>,
    pub glue: Option<Glue>,
    /// Starts the names under which the glue keeps its memory.
    pub memory_prefix: String,
    pub must_format: bool,
    /// Its service has asked for `must_format`.
    pub knows_formats: AtomicBool,
    pub instances: usize,
    pub shared: Shared,
}

/// One instance's platform.
pub struct Here {
    world: Arc<World>,
    is_home: bool,
    home: Option<Store>,
    pub undo: RefCell<Vec<Frame<'static, ()>>>,
}

impl Here {
    pub fn new(world: Arc<World>, is_home: bool, home: Option<Store>) -> Self {
        Self { world, is_home, home, undo: RefCell::default() }
    }
}

impl Platform for Here {
    fn random(&self) -> u64 {
        Bare::default().random()
    }

    fn keep<'a>(
        &'a self,
        name: &'a str,
        len: u64,
    ) -> Frame<'a, Setup<(Arc<dyn KeptMemory>, bool)>> {
        Frame::new(|| async move {
            let World { state, glue, memory_prefix, .. } = &*self.world;
            state.note_kept_memory(&self.world.name);
            match kept::Memory::find(glue.as_ref(), &format!("{memory_prefix}{name}"), len).await {
                Ok((memory, is_new)) => Ok((Arc::new(memory) as Arc<dyn KeptMemory>, is_new)),
                Err(error) => Err(SetupError::new(format!("cannot keep {len} bytes: {error}"))),
            }
        })
    }

    fn record(&self, key: &str) -> Option<Value> {
        self.world.state.record(&self.world.name, key)
    }

    fn save_record<'a>(&'a self, key: &'a str, record: Value) -> Frame<'a, Setup> {
        let World { state, name, .. } = &*self.world;
        Frame::new(|| async move { Ok(state.save_record(name, key, record).await?) })
    }

    fn on_failure(&self, undo: Frame<'static, ()>) {
        self.undo.borrow_mut().push(undo);
    }

    fn must_format(&self) -> bool {
        self.world.knows_formats.store(true, Ordering::Relaxed);
        self.world.must_format
    }

    fn is_home(&self) -> bool {
        self.is_home
    }

    fn home(&self) -> Option<Store> {
        self.home.clone()
    }

    fn instances(&self) -> usize {
        self.world.instances
    }

    fn shared(&self) -> &Shared {
        &self.world.shared
    }

    fn tag(&self) -> u64 {
        blame::tag(&self.world.name)
    }
}
