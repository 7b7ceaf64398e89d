//! Random histories of volumes, snapshots, clones, rollbacks and deletions, crashed anywhere.

use super::{command, list, metric, open, order, used};
use crate::node::running;
use leap_sdk::task::{join, join_all};
use leap_sdk::testing::{Check, Crash, Guest, Simulation, seeds};
use leap_sdk::{Error, Store};
use leap_services::TYPES;
use std::collections::BTreeMap;
use std::time::Duration;

const STACK: &str = "store.a = { type = 'disk', size = '64M' }
                     store.p = { type = 'pool', on = 'a', chunk = CHUNK, cache_size = '64k' }";
const SPAN: u64 = 256 << 10;

struct History {
    node: Simulation,
    size: u64,
    /// What each volume and snapshot must hold.
    guests: BTreeMap<String, Guest>,
    names: u64,
}

impl History {
    fn open(&self, name: &str) -> Store {
        self.node.run(open(&self.node, name, self.size, None)).unwrap()
    }

    fn pick(&self, wants_snapshot: Option<bool>) -> Option<String> {
        let fits = |name: &&String| wants_snapshot.is_none_or(|it| it == name.contains('@'));
        let names = Vec::from_iter(self.guests.keys().filter(fits));
        Some(names.get(self.node.random(names.len().max(1) as u64) as usize)?.to_string())
    }

    fn new_name(&mut self) -> String {
        self.names += 1;
        format!("n{}", self.names)
    }

    /// Runs `work` to its end or to a crash, and returns whether it ended.
    fn perhaps_crash(&self, turns: u64, work: impl Future<Output = ()>) -> bool {
        let node = &self.node;
        let crash = match node.random(4) {
            0 => Crash::Kill,
            1 => Crash::PowerCut,
            _ => {
                node.run(work);
                return true;
            }
        };
        let has_ended = node.crash_during(crash, node.random(turns), work).is_some();
        if crash == Crash::PowerCut {
            self.guests.values().for_each(Guest::lose_power);
        }
        node.start().unwrap();
        has_ended
    }

    async fn work(&self, count: u64) {
        let work = async |(name, guest): (&String, &Guest)| {
            guest.work(vec![open(&self.node, name, self.size, None).await?], count).await;
            leap_sdk::Setup::Ok(())
        };
        join_all(self.guests.iter().filter(|it| !it.0.contains('@')).map(work)).await.unwrap();
    }

    /// Reading settles what a guest could only guess, such as which of two writes came last.
    fn verify(&self, name: &str) {
        self.node.run(self.guests[name].verify(self.open(name)));
    }

    fn step(&mut self) {
        self.perhaps_crash(400, self.work(1 + self.node.random(40)));
        self.node.run(self.work(0));
        let (volume, snapshot, new) =
            (self.pick(Some(false)), self.pick(Some(true)), self.new_name());
        let node = &self.node;
        let run = |verb: &str, name: &str| {
            self.perhaps_crash(40, async { drop(command(node, verb, name).await.unwrap()) })
        };
        match (node.random(8), volume, snapshot) {
            (0..3, Some(volume), _) => {
                let name = format!("{volume}@{new}");
                self.verify(&volume);
                let guest = self.guests[&volume].fork();
                let has_ended = run("snapshot", &name);
                guest.expect_flushed();
                if has_ended || list(node).contains_key(&name) {
                    self.guests.insert(name, guest);
                }
            }
            (3, _, Some(snapshot)) if self.guests.len() < 8 => {
                let clone =
                    async { drop(open(node, &new, self.size, Some(&snapshot)).await.unwrap()) };
                if self.perhaps_crash(10, clone) || list(node).contains_key(&new) {
                    self.guests.insert(new, self.guests[&snapshot].fork());
                }
            }
            (4, _, Some(snapshot)) => {
                let volume = snapshot.split_once('@').unwrap().0;
                if self.guests.contains_key(volume) {
                    while !run("rollback", &snapshot) {}
                    self.guests.insert(volume.into(), self.guests[&snapshot].fork());
                }
            }
            (_, None, _) => {
                let guest = Guest::new(self.open(&new).geometry(), SPAN, node.random(u64::MAX));
                self.guests.insert(new, guest);
            }
            (5..7, ..) => {
                let name = self.pick(None).unwrap();
                if run("delete", &name) || !list(node).contains_key(&name) {
                    self.guests.remove(&name);
                }
            }
            _ => {}
        }
        assert!(list(&self.node).keys().eq(self.guests.keys()));
        self.pick(None).inspect(|name| self.verify(name));
    }
}

#[test]
fn histories_match_the_model_and_leak_nothing() {
    for seed in seeds(12) {
        let stack = STACK.replace("CHUNK", ["4096", "32768"][seed as usize % 2]);
        // Trees of one level, of two, and of three or four.
        let size = [SPAN, 64 << 20, 1 << 40][seed as usize % 3];
        let node = running(&stack, seed);
        let mut history = History { node, size, guests: BTreeMap::new(), names: 0 };
        (0..40).for_each(|_| history.step());
        history.guests.keys().for_each(|name| history.verify(name));

        // A deletion frees just what was listed as its own, and the last leaves nothing.
        history.node.pass(Duration::from_secs(1));
        while let Some(name) = history.pick(None) {
            let (node, before) = (&history.node, used(&history.node));
            let own = list(node)[&name]["own_bytes"].as_u64().unwrap();
            order(node, "delete", &name);
            assert_eq!(before - used(node), own);
            history.guests.remove(&name);
        }
        assert_eq!((used(&history.node), metric(&history.node, "nodes_used_ratio")), (0, 0.0));
    }
}

/// Snapshots come and go under the kit's load, its crashes and its failing disks.
#[test]
fn volumes_conform_while_snapshots_come_and_go() {
    let stack = "store.a = { type = 'disk', size = '6M' }
                 store.p = { type = 'pool', on = 'a', chunk = '8k' }
                 drive.x = { on = 'p', size = '1G' }
                 drive.y = { on = 'p', size = '512k' }";
    let check = Check::new(TYPES, stack).seeds(6).tolerate(Error::Full).meanwhile(async |node| {
        for _ in 0..4 {
            node.sleep(Duration::from_micros(node.random(300))).await;
            let name = format!("{}@{}", ["x", "y"][node.random(2) as usize], node.random(3));
            let verb = ["snapshot", "delete"][node.random(2) as usize];
            let _ = command(node, verb, &name).await;
        }
    });
    let check = check.inspect(|node| {
        if node.random(4) == 0 {
            list(node)
                .keys()
                .filter(|it| it.contains('@'))
                .for_each(|it| order(node, "delete", it));
            let own: u64 = list(node).values().map(|row| row["own_bytes"].as_u64().unwrap()).sum();
            assert_eq!(used(node), own);
            assert!(list(node).values().all(|row| row["shared_bytes"] == 0));
        }
    });
    check.run();
}

/// One writer numbers its writes, and several chunks each get the next number in turn.
#[test]
fn a_snapshot_under_load_is_one_instant() {
    for seed in seeds(10) {
        let node = running(&STACK.replace("CHUNK", "4096"), seed);
        let volume = node.run(open(&node, "v", 1 << 20, None)).unwrap();
        let write = async {
            for number in 1..=200 {
                let mut bytes = leap_sdk::Buffer::new(8192);
                bytes.fill(number);
                let offset = u64::from(number % 8) * 8192;
                volume.write(offset, bytes.source(), leap_sdk::Request::new()).await.unwrap();
            }
        };
        let snap = async {
            for index in 0..10 {
                node.sleep(Duration::from_micros(node.random(500))).await;
                command(&node, "snapshot", &format!("v@{index}")).await.unwrap();
            }
        };
        node.run(join(write, snap));
        for index in 0..10 {
            let snapshot = node.run(open(&node, &format!("v@{index}"), 1 << 20, None)).unwrap();
            let bytes = super::get(&node, &snapshot, 0, 8 * 8192).unwrap();
            let last = *bytes.iter().max().unwrap();
            for number in last.saturating_sub(7).max(1)..=last {
                assert!(bytes[usize::from(number % 8) * 8192..][..8192] == [number; 8192]);
            }
        }
    }
}
