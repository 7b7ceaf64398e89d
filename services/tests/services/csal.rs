use crate::log::{
    BLOCK, blocks, check_when_aged, crash_under_pressure, expect, figure, overwrite, refusal,
    shuffled, stamp, start,
};
use crate::node::running;
use leap_sdk::task::join_all;
use leap_sdk::testing::Crash;
use leap_sdk::{Error, Request, State};
use std::time::Duration;

const ZONES: &str = "zones = { size = '128k', capacity = '96k', max_open = 3 }";
const METADATA: &str = "block_size = 4096, metadata_size = 64";

/// Each argument has keys that end in a comma, or none.
fn stack(fast: &str, dense: &str, csal: &str) -> String {
    format!(
        "store.fast = {{ {fast} type = 'disk', size = '2MiB' }}
         store.dense = {{ {dense} type = 'disk', size = '5MiB' }}
         store.top = {{ {csal} type = 'csal', on = 'dense', cache = 'fast' }}"
    )
}

fn plain() -> String {
    stack("", "", "")
}

#[test]
fn it_conforms_after_five_overwrites() {
    check_when_aged(&stack("", "", "map_cache = '64k',"), 2);
    check_when_aged(&stack("", &format!("{ZONES},"), ""), 2);
    check_when_aged(&stack(&format!("{METADATA},"), &format!("{ZONES}, {METADATA},"), ""), 1);
}

#[test]
fn crashes_among_compaction_collection_and_recovery_lose_nothing() {
    crash_under_pressure(&plain());
    crash_under_pressure(&stack("", &format!("{ZONES},"), "map_cache = '64k',"));
}

#[test]
fn a_trim_frees_space_and_outlasts_a_power_cut() {
    let node = start(&plain());
    let (all, half) = (blocks(&node), blocks(&node) / 2);
    overwrite(&node, 0..all, 1).unwrap();
    node.run(node.store("top").discard(0, half * BLOCK, Request::new().with_fua(true))).unwrap();
    node.crash(Crash::PowerCut);
    node.start().unwrap();
    assert_eq!(node.store("top").status().used_bytes, Some((all - half) * BLOCK));
    assert!(node.read("top", 0, (half * BLOCK) as usize).unwrap().iter().all(|&byte| byte == 0));
    expect(&node, half..all, &[1]);
}

#[test]
fn a_guest_wins_every_race_with_compaction_and_collection() {
    // Blocks are in the air for long on a slow store, and are overwritten meanwhile.
    let node = start(&stack("latency = '5us',", "latency = '2ms',", ""));
    for edition in 1..5 {
        overwrite(&node, 0..blocks(&node), edition).unwrap();
        expect(&node, 0..blocks(&node), &[edition]);
    }
    assert!(figure(&node, "collected_bytes") > 0.0 && figure(&node, "write_amplification") > 1.0);
}

#[test]
fn writers_are_slowed_and_never_stopped() {
    let node = start(
        &stack("latency = '5us',", "latency = '500us',", "")
            .replace("2MiB", "4MiB")
            .replace("5MiB", "8MiB"),
    );
    let (mut longest, mut fullest, start) = (Duration::ZERO, 0.0f64, node.now());
    for block in (0..3).flat_map(|_| shuffled(&node, 0..blocks(&node))) {
        let before = node.now();
        node.run(stamp(&node, [block].into_iter(), 1, Request::new())).unwrap();
        longest = longest.max(node.now() - before);
        fullest = fullest.max(figure(&node, "buffer_used_ratio"));
    }
    let mean = (node.now() - start) / (3 * blocks(&node) as u32);
    assert!((0.8..1.0).contains(&fullest), "the buffer was {fullest} full");
    assert!(longest < 30 * mean, "a write took {longest:?}, and the mean is {mean:?}");
}

#[test]
fn tenants_that_share_it_get_zones_of_their_own() {
    let owners_of_the_worst_zone = |isolation: &str| {
        let stack = stack("", "zones = { size = '64k' },", &format!("isolation = '{isolation}',"));
        let slice = |name, offset| {
            format!(
                "\nstore.{name} = {{ type = 'slice', on = 'top', offset = '{offset}', size = '2MiB' }}"
            )
        };
        let node =
            start(&(stack.replace("5MiB", "10MiB") + &slice("a", "0k") + &slice("b", "2MiB")));
        let write = |turn: u64| {
            let (tenant, mut request) = (1 + turn % 2, Request::new());
            request.tenant = tenant as u16;
            let (store, mut data) =
                (node.store(["a", "b"][turn as usize % 2]), leap_sdk::Buffer::new(4096));
            data.fill(tenant as u8);
            async move { store.write(turn / 2 * BLOCK, data.source(), request).await }
        };
        node.run(join_all((0..1024).map(write))).unwrap();
        assert!(figure(&node, "compacted_bytes") > 2e6);
        let zones = node.disk("dense").peek(0, 10 << 20);
        let has = |zone: &[u8], tenant| zone.chunks(4096).any(|block| block == [tenant; 4096]);
        zones.chunks(64 << 10).map(|zone| u8::from(has(zone, 1)) + u8::from(has(zone, 2))).max()
    };
    assert_eq!(["tenant", "gc"].map(owners_of_the_worst_zone), [Some(1), Some(2)]);
}

#[test]
fn sixteen_terabytes_recover_from_a_little_reading() {
    let stack = stack("", "zones = { size = '1GiB' },", "map_cache = '1MiB',");
    let node = start(&stack.replace("2MiB", "800GB").replace("5MiB", "15TiB"));
    let scattered = || (0..1000).map(|index| index * (blocks(&node) / 1000));
    node.run(stamp(&node, scattered(), 1, Request::new())).unwrap();
    assert!(figure(&node, "map_hit_ratio") <= 1.0 && blocks(&node) * BLOCK > 13 << 40);
    node.run(node.flush()).unwrap();
    node.crash(Crash::PowerCut);
    let read = || ["fast", "dense"].map(|name| node.traffic(name).read_bytes).iter().sum::<u64>();
    let before = read();
    node.start().unwrap();
    assert!(read() - before < 4 << 20);
    scattered().for_each(|block| expect(&node, block..block + 1, &[1]));
    assert!(figure(&node, "map_hit_ratio") < 1.0);
}

#[test]
fn an_unreadable_block_fails_its_own_reads_alone() {
    let node = start(&plain());
    let all = blocks(&node);
    overwrite(&node, 0..all, 1).unwrap();
    assert!(figure(&node, "compacted_bytes") > 0.0);
    // The first block that was compacted.
    let lost = u64::from_le_bytes(node.disk("dense").peek(128 << 10, 8).try_into().unwrap());
    node.disk("dense").make_unreadable(128 << 10);
    for edition in 2..6 {
        let others = shuffled(&node, 0..all).filter(|&block| block != lost);
        node.run(stamp(&node, others, edition, Request::new())).unwrap();
    }
    assert_eq!(node.read("top", lost * BLOCK, 4096), Err(Error::Io));
    [0..lost, lost + 1..all]
        .into_iter()
        .filter(|it| !it.is_empty())
        .for_each(|it| expect(&node, it, &[5]));
}

#[test]
fn writes_fail_while_the_capacity_store_is_away_and_then_go_on() {
    let node = start(&plain());
    node.disk("dense").set_away(true);
    assert_eq!(overwrite(&node, 0..blocks(&node), 1), Err(Error::Unavailable));
    assert_eq!(node.store("top").status().state, State::Degraded);
    node.disk("dense").set_away(false);
    overwrite(&node, 0..blocks(&node), 2).unwrap();
    expect(&node, 0..blocks(&node), &[2]);
    assert_eq!(node.store("top").status().state, State::Healthy);
}

#[test]
fn a_fast_store_that_is_not_its_own_is_refused_by_name() {
    let other = start(&plain()).disk("fast").image();
    let node = running(&plain(), 2);
    overwrite(&node, 0..blocks(&node), 1).unwrap();
    node.stop().unwrap();
    let (fast, own) = (node.disk("fast"), node.disk("fast").image());
    let refuses = |text: &str| {
        let message = node.start().unwrap_err().to_string();
        assert!(message.contains("\"fast\"") && message.contains(text), "{message}");
    };
    // With the node's records, and without.
    for _ in 0..2 {
        fast.set_away(true);
        refuses("cannot be used");
        fast.set_away(false);
        fast.set_image(Default::default());
        refuses("is blank");
        fast.set_image(other.clone());
        refuses("another set");
        node.lose_records();
    }
    fast.set_image(own);
    node.set_stack(
        &plain().replace("on = 'dense', cache = 'fast'", "on = 'fast', cache = 'dense'"),
    );
    assert!(node.start().unwrap_err().to_string().contains("swap"));
    node.set_stack(&plain());
    node.start().unwrap();
    expect(&node, 0..blocks(&node), &[1]);
}

#[test]
fn a_stack_that_cannot_work_says_what_it_needs() {
    let few = stack("", "zones = { size = '512k' },", "");
    let small = plain().replace("2MiB", "1MiB");
    for (stack, needs) in [
        (&few, "at least 13 zones"),
        (&small, "at least 2 MiB"),
        (&stack("", "zones = { size = '64k', max_open = 2 },", ""), "at least 3 open zones"),
        (&stack("", "zones = { size = '16k' },", ""), "zones of at least 64KiB"),
        (&stack("zones = { size = '64k' },", "", ""), "has zones"),
        (&stack("", "", "spare = 0,"), "1 to 90"),
        (&stack("", "", "map_cache = '4k',"), "64 KiB to"),
    ] {
        assert!(refusal(stack).contains(needs), "{}", refusal(stack));
    }
    start(&few.replace("5MiB", "6656k"));
}
