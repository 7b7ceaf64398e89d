//! Versions against a model: after any crash the store shows one of the versions that were made,
//! whole, each pin shows its own, and nothing else takes space.

use super::*;
use crate::node::running;
use leap_sdk::task::join;
use leap_sdk::testing::seeds;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

const SECTORS: u64 = 1024;
const NAMES: [&str; 3] = ["published", "x", "y"];

#[derive(Clone)]
struct Version {
    /// The byte that fills each sector.
    sectors: Vec<u8>,
    /// The version that last wrote each block.
    writers: Vec<usize>,
}

#[derive(Clone)]
enum Action {
    Write(u64, Vec<u8>),
    Trim(u64, u64),
    Commit { tag: u64, flags: u64, extents: Vec<(u64, Vec<u8>)> },
    Pin(&'static str, &'static str),
}

struct Model<'a> {
    node: &'a Simulation,
    /// By number, with the one that is being made.
    versions: RefCell<Vec<Version>>,
    /// For each pin, the version that it has, and then the one that it is being given.
    pins: RefCell<BTreeMap<&'static str, Vec<usize>>>,
    completed: Cell<usize>,
    durable: Cell<usize>,
    unfinished: RefCell<Option<Action>>,
}

impl Model<'_> {
    fn choose(&self) -> Action {
        let random = |limit| self.node.random(limit);
        let extent = |first: u64, room: u64| {
            let (grain, most) =
                ([1, 8][random(2) as usize], [16, room][usize::from(random(8) == 0)]);
            let len = (1 + random(most)).next_multiple_of(grain);
            let start = first + random(room - len + 1) / grain * grain;
            (512 * start, vec![1 + random(255) as u8; 512 * len as usize])
        };
        let (offset, data) = extent(0, SECTORS);
        match random(10) {
            0..4 => Action::Write(offset, data),
            4..6 => Action::Trim(offset, data.len() as u64),
            6..8 => {
                let extents =
                    (0..16).rev().filter(|_| random(3) == 0).map(|at| extent(64 * at, 32));
                let (tag, flags) = (1 + random(1 << 60), random(2) * PUBLISH);
                Action::Commit { tag, flags, extents: extents.collect() }
            }
            _ => Action::Pin(
                NAMES[random(3) as usize],
                ["latest", "latest", "x", "0"][random(4) as usize],
            ),
        }
    }

    fn advance(&self, extents: &[(u64, Vec<u8>)]) -> usize {
        let versions = &mut *self.versions.borrow_mut();
        let (number, mut next) = (versions.len(), versions.last().unwrap().clone());
        for (offset, data) in extents {
            for sector in (*offset as usize / 512..).take(data.len() / 512) {
                (next.sectors[sector], next.writers[sector / 8]) = (data[0], number);
            }
        }
        versions.push(next);
        number
    }

    async fn act(&self, action: Action) {
        let (writer, request) = (self.node.store("w"), Request::new());
        let expect = |name, version| self.pins.borrow_mut().get_mut(name).unwrap().push(version);
        self.unfinished.replace(Some(action.clone()));
        let is_durable = matches!(action, Action::Commit { .. } | Action::Pin(..));
        match action {
            Action::Write(offset, data) => {
                let mut buffer = Buffer::new(data.len());
                buffer.copy_from_slice(&data);
                self.advance(&[(offset, data)]);
                writer.write(offset, buffer.source(), request).await.unwrap();
            }
            Action::Trim(offset, len) => {
                self.advance(&[(offset, vec![0; len as usize])]);
                writer.discard(offset, len, request).await.unwrap();
            }
            Action::Commit { tag, flags, extents } => {
                let number = self.advance(&extents);
                (flags == PUBLISH).then(|| expect("published", number));
                let made = writer.command(commit(tag, flags, &extents), request).await;
                assert_eq!(made, Ok(number as u64));
            }
            Action::Pin(name, at) => {
                let other = self.pins.borrow().get(at).map(|versions| versions[0]);
                expect(name, other.unwrap_or(if at == "0" { 0 } else { self.completed.get() }));
                let arguments = json!({ "name": name, "at": at, "move": true });
                self.node.control("s", "pin", arguments).await.unwrap();
            }
        }
        self.unfinished.take();
        self.pins.borrow_mut().values_mut().for_each(|pin| drop(pin.drain(..pin.len() - 1)));
        self.completed.set(self.versions.borrow().len() - 1);
        is_durable.then(|| self.durable.set(self.completed.get()));
    }

    /// Reads, and requires one of the versions that `allowed` gives before or after.
    async fn look(&self, drive: &str, first: u64, count: u64, allowed: impl Fn() -> Vec<usize>) {
        let (mut bytes, before) = (Buffer::new(512 * count as usize), allowed());
        self.node.store(drive).read(512 * first, bytes.sink(), Request::new()).await.unwrap();
        let is_shown = |version: &Version| {
            let mut sectors = bytes.chunks(512).zip(&version.sectors[first as usize..]);
            sectors.all(|(sector, &byte)| *sector == [byte; 512])
        };
        let mut allowed = before.into_iter().chain(allowed());
        assert!(
            allowed.any(|it| is_shown(&self.versions.borrow()[it])),
            "{drive} at sector {first}"
        );
    }

    /// The writer acts, while readers look at a pin that moves and at the latest version.
    async fn work(&self) {
        let is_done = Cell::new(false);
        let write = async {
            for _ in 0..30 {
                self.act(self.choose()).await;
                if self.node.random(10) == 0 {
                    self.node.sleep(Duration::from_millis(100)).await;
                }
            }
            is_done.set(true);
        };
        let read = async {
            for _ in (0..100).take_while(|_| !is_done.get()) {
                let (first, count) = (self.node.random(SECTORS - 24), 1 + self.node.random(24));
                // A slow read can outlast several versions.
                let (oldest, drive) =
                    (self.completed.get(), ["w", "r"][self.node.random(2) as usize]);
                let recent = || oldest..self.versions.borrow().len();
                let pinned = |name| self.pins.borrow()[name].clone();
                let allowed =
                    || if drive == "w" { recent().collect() } else { pinned("published") };
                self.look(drive, first, count, allowed).await;
                self.node.sleep(Duration::from_micros(self.node.random(500))).await;
            }
        };
        join(write, read).await;
    }

    fn recover(&self, crash: Crash) {
        self.node.start().unwrap();
        let list = ask(self.node, "list", Value::Null).unwrap();
        let latest = list["latest"].as_u64().unwrap() as usize;
        let least = if crash == Crash::Kill { &self.completed } else { &self.durable };
        assert!((least.get()..self.versions.borrow().len()).contains(&latest));
        // A commit that was made, and is sent again, is not made twice.
        if let Some(Action::Commit { tag, flags, extents }) = self.unfinished.take()
            && latest == self.versions.borrow().len() - 1
        {
            assert_eq!(send(self.node, "w", commit(tag, flags, &extents)), Ok(latest as u64));
            let published =
                list["pins"].as_array().unwrap().iter().find(|it| it["name"] == "published");
            assert!(flags != PUBLISH || published.unwrap()["version"] == latest);
        }
        self.versions.borrow_mut().truncate(latest + 1);
        self.completed.set(latest);
        self.durable.set(latest);
        let mut shown = vec![("w", latest)];
        for pin in list["pins"].as_array().unwrap() {
            let (name, version) = (pin["name"].as_str().unwrap(), pin["version"].as_u64().unwrap());
            let old = std::mem::replace(
                self.pins.borrow_mut().get_mut(name).unwrap(),
                vec![version as usize],
            );
            assert!(old.contains(&(version as usize)), "{pin} is not one of {old:?}");
            shown.push((if name == "published" { "r" } else { name }, version as usize));
        }
        self.node.pass(Duration::from_secs(1));
        let mut blocks = BTreeSet::new();
        for (drive, number) in shown {
            self.node.run(self.look(drive, 0, SECTORS, || vec![number]));
            let Version { sectors, writers } = self.versions.borrow()[number].clone();
            let all = sectors.chunks(8).zip(writers).enumerate();
            blocks.extend(all.filter(|(_, (it, _))| *it != [0; 8]).map(|(at, (_, by))| (at, by)));
        }
        assert_eq!(self.node.store("s").status().used_bytes, Some(4096 * blocks.len() as u64));
    }
}

#[test]
fn every_version_is_whole_and_nothing_leaks_after_any_crash() {
    let reader = |it| format!("drive.{it} = {{ on = 's', read_only = true, version = '{it}' }}\n");
    for seed in seeds(16) {
        // A power cut leaves a mirror's members with different writes.
        let mirror = "{ type = 'mirror', on = ['a1', 'a2'] }
            store.a1 = { type = 'disk', size = '8M' }
            store.a2 = { type = 'disk', size = '8M' }";
        let stack = |more: &str| match seed % 4 {
            3 => stack("6M", more).replace("{ type = 'disk', size = '6M' }", mirror),
            _ => stack("6M", more),
        };
        let node = running(&stack(""), seed);
        for name in ["x", "y"] {
            ask(&node, "pin", json!({ "name": name })).unwrap();
        }
        node.stop().unwrap();
        node.set_stack(&stack(&["x", "y"].map(reader).concat()));
        let blank =
            Version { sectors: vec![0; SECTORS as usize], writers: vec![0; SECTORS as usize / 8] };
        let (completed, durable, unfinished) = Default::default();
        let (versions, pins) =
            (vec![blank].into(), BTreeMap::from(NAMES.map(|it| (it, vec![0]))).into());
        let model = Model { node: &node, versions, pins, completed, durable, unfinished };
        model.recover(Crash::Kill);
        for _ in 0..12 {
            let crash = [Crash::Kill, Crash::PowerCut][node.random(2) as usize];
            node.crash_during(crash, node.random(400), model.work());
            model.recover(crash);
        }
    }
}
