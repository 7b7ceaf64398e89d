use super::*;
use leap_sdk::Error;

/// Silently spoils the place where a disk keeps these bytes.
fn spoil(node: &Simulation, level: Level, sector: &[u8]) {
    let mut places = level.members().iter().flat_map(|disk| {
        let bytes = node.disk(disk).peek(0, 4 << 20);
        let found = bytes.chunks(512).enumerate().filter(|(_, it)| *it == sector);
        found.map(|(at, _)| (disk, at as u64 * 512)).collect::<Vec<_>>()
    });
    let (disk, offset) = places.next().unwrap();
    node.disk(disk).corrupt(offset + 9);
}

#[test]
fn over_checksums_reads_and_scrubs_heal_silent_corruption() {
    for level in LEVELS {
        let (node, data) = filled(&level.layered("type = 'checksum'"), 8 * level.stripe(), 0);
        let sector = |offset: usize| &data[offset..][..512];
        // As many in one row as there are parities.
        (0..level.parities).for_each(|chunk| spoil(&node, level, sector(512 + chunk * CHUNK)));
        expect(&node, &data);
        assert!(metric(&node, "repaired_bytes") >= 4096);
        assert_eq!(scrub(&node), [0; 3]);

        // More members than that, each in another row.
        (1..5).for_each(|stripe| spoil(&node, level, sector(stripe * level.stripe() + 512)));
        assert_eq!(scrub(&node), [4 * 4096, 0, 0]);
        assert_eq!(scrub(&node), [0; 3]);
        set_away(&node, &level.victims(&node), true);
        expect(&node, &data);
    }
}

#[test]
fn raid6_finds_a_wrong_member_by_itself_and_raid5_reports_it() {
    let stack = |level: Level| level.stack("").replace("size =", "block_size = 512, size =");
    let level = LEVELS[1];
    let (node, data) = filled(&stack(level), 4 * level.stripe(), 0);
    for (disk, row) in level.members().iter().zip(0..) {
        node.disk(disk).corrupt(START + row * 512);
    }
    assert_eq!(scrub(&node), [level.count as u64 * 512, 0, 0]);
    assert_eq!(scrub(&node), [0; 3]);
    expect(&node, &data);
    drop(node);

    let (node, _) = filled(&stack(LEVELS[0]), 4 * CHUNK, 0);
    node.disk("b").corrupt(START);
    assert_eq!((scrub(&node), state(&node)), ([0, 512, 0], State::Degraded));
}

#[test]
fn too_many_bad_blocks_fail_their_own_row_until_it_is_written_whole() {
    for level in LEVELS {
        let stack = level.stack("").replace("size =", "block_size = 4096, size =");
        let (node, mut data) = filled(&stack, 2 * level.stripe(), 0);
        DISKS[1..level.parities + 2].iter().for_each(|it| node.disk(it).make_unreadable(START));
        let failed = (0..data.len() / 4096).filter(|block| {
            let found = node.read("array", *block as u64 * 4096, 4096);
            assert!(
                found == Err(Error::Io) || found.as_deref() == Ok(&data[block * 4096..][..4096])
            );
            found.is_err()
        });
        assert_eq!(failed.count(), level.parities + 1);
        assert_eq!(scrub(&node), [0, 0, 4096]);
        overwrite(&node, &mut data, 0, &pattern(2, level.stripe()));
        assert_eq!((scrub(&node), state(&node)), ([0; 3], State::Healthy));
        expect(&node, &data);
    }
}

#[test]
fn a_journal_that_cannot_be_read_is_made_up_for() {
    for level in LEVELS {
        for (disk, seed) in level.members().iter().zip(0..) {
            let (node, mut data) = filled(&level.stack(""), level.stripe(), seed);
            overwrite(&node, &mut data, 4096, &pattern(2, 2 * CHUNK));
            node.crash(leap_sdk::testing::Crash::PowerCut);
            node.disk(disk).make_unreadable(START - (300 << 10));
            node.start().unwrap();
            expect(&node, &data);
        }
    }
}
