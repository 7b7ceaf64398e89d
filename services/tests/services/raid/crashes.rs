use super::*;
use leap_sdk::testing::{Check, Crash, Image, seeds};
use leap_sdk::{Buffer, Request};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Takes members away and brings them back, as many as the array can spare at each moment.
/// With `journal = 'all'` it also takes them while the node is down.
fn check_with_failures(level: Level, journal: &str, seed: u64) {
    let covers_all = journal == "all";
    let stack = level.stack(&format!(", journal = '{journal}'"));
    let away = Rc::new(RefCell::new(Vec::new()));
    // Whether the array has got over their leaving, and whether it was last seen healthy.
    let (is_settled, is_whole) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(false)));
    let (out, settled, whole) = (away.clone(), is_settled.clone(), is_whole.clone());
    let check = Check::new(TYPES, &stack).without_disk_errors().span(256 << 10);
    let check = check.rounds(16, 120).meanwhile(async move |node| {
        node.sleep(Duration::from_micros(node.random(1500))).await;
        if state(node) == State::Healthy && out.borrow().is_empty() {
            whole.set(node.random(4) == 0);
            if whole.get() {
                return;
            }
            settled.set(false);
            let victims = level.victims(node);
            for &victim in &victims {
                out.borrow_mut().push(victim);
                node.disk(victim).set_away(true);
                node.sleep(Duration::from_micros(node.random(500))).await;
            }
            while metric(node, "members_out") < victims.len() as u64 {
                node.sleep(Duration::from_millis(1 + node.random(100))).await;
            }
            node.store("array").flush(Request::new()).await.unwrap();
            settled.set(true);
        }
        if node.random(2) == 0 {
            set_away(node, &out.take(), false);
            node.sleep(Duration::from_millis(node.random(2000))).await;
        }
    });
    let check = check.after_crash(move |node| {
        if is_whole.take() && covers_all {
            away.replace(level.victims(node));
            set_away(node, &away.borrow(), true);
        } else if !(is_settled.get() || covers_all) || node.random(3) == 0 {
            set_away(node, &away.take(), false);
        }
    });
    assert!(check.run_seed(seed).unwrap().operations > 0);
}

#[test]
fn it_conforms_while_members_fail_and_return() {
    for level in [LEVELS[0], Level { parities: 2, count: 4 }, LEVELS[1]] {
        for seed in seeds(4) {
            check_with_failures(level, "partial", seed);
            check_with_failures(level, "all", seed);
        }
    }
}

/// Cuts the power at each step of a few small writes, with members that are lost before or at that
/// moment. Returns how often a sector then held something that was never written to it.
fn damage_from_power_cuts(level: Level, keys: &str, is_degraded: bool) -> usize {
    let stack = level.stack(keys).replace("size =", "volatile_cache = true, size =");
    let (node, old) = filled(&stack, level.stripe(), seeds(1).end);
    node.stop().unwrap();
    let images = Vec::from_iter(level.members().iter().map(|disk| node.disk(disk).image()));
    let writes = [(4096, 4096), (CHUNK, 2 * CHUNK + 4096)];
    let (mut new, mut damaged) = (old.clone(), 0);
    for (offset, len) in writes {
        new[offset..][..len].copy_from_slice(&pattern(2, level.stripe())[offset..][..len]);
    }
    for turns in (1..).step_by(2) {
        level
            .members()
            .iter()
            .zip(&images)
            .for_each(|(it, old)| node.disk(it).set_image(old.clone()));
        node.lose_records();
        let victims = level.victims(&node);
        set_away(&node, &victims, is_degraded);
        node.start().unwrap();
        let outcome = node.crash_during(Crash::PowerCut, turns, async {
            for (offset, len) in writes {
                let mut bytes = Buffer::new(len);
                bytes.copy_from_slice(&new[offset..][..len]);
                node.store("array").write(offset as u64, bytes.source(), Request::new()).await?;
            }
            leap_sdk::Result::<()>::Ok(())
        });
        set_away(&node, &victims, true);
        node.start().unwrap();
        let found = node.read("array", 0, old.len()).unwrap();
        let mut sectors = found.chunks(512).zip(old.chunks(512).zip(new.chunks(512)));
        damaged += usize::from(sectors.any(|(found, (old, new))| found != old && found != new));
        node.crash(Crash::PowerCut);
        set_away(&node, &victims, false);
        if let Some(outcome) = outcome {
            outcome.unwrap();
            break;
        }
    }
    damaged
}

#[test]
fn there_is_no_write_hole() {
    for level in LEVELS {
        assert_eq!(damage_from_power_cuts(level, "", true), 0);
        assert_eq!(damage_from_power_cuts(level, "", false), 0);
    }
    let sparing = ", journal = 'degraded'";
    assert_eq!(damage_from_power_cuts(LEVELS[0], sparing, true), 0);
    assert!(damage_from_power_cuts(LEVELS[0], sparing, false) > 0, "the test cannot see a hole");
}

#[test]
fn a_rebuild_survives_power_cuts_and_writes_at_its_edge() {
    for (level, seed) in seeds(2).flat_map(|seed| LEVELS.map(|level| (level, seed))) {
        let (node, mut data) = filled(&level.stack(""), 32 * level.stripe(), seed);
        node.stop().unwrap();
        let (new, old) = level.members().split_at(level.parities);
        new.iter().for_each(|disk| node.disk(disk).set_image(Image::default()));
        let mut cuts = 0;
        while node.start().map(|()| state(&node)).unwrap() != State::Healthy {
            let offset = node.random(data.len() as u64 / 4096 - 16) as usize * 4096;
            overwrite(&node, &mut data, offset, &pattern(2 + cuts, 4096 << node.random(5)));
            node.run(node.flush()).unwrap();
            cuts += 1;
            let idle = node.sleep(Duration::from_secs(5));
            node.crash_during(Crash::PowerCut, 12 * u64::from(cuts), idle);
        }
        assert!(cuts > 0);
        assert_eq!(scrub(&node), [0; 3]);
        set_away(&node, &old[..level.parities], true);
        expect(&node, &data);
    }
}
