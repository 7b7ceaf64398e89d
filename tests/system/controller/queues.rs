//! Queues, doorbells, reset and shutdown.

use crate::node::two_cores;
use crate::raw_host::*;
use leap_initiator::load::{self, Pattern};
use leap_initiator::{Options, status_of};
use leap_proto::nvme::opcode::{admin, io};
use leap_proto::nvme::register::{self, csts};
use leap_proto::nvme::{Command, Status, feature};
use leap_proto::vfio_user::region;
use leap_tests::{Node, wait_until};
use std::collections::HashSet;
use std::time::Duration;

#[test]
fn wrong_queue_commands_get_their_statuses() {
    let (_node, mut disk) = one_drive("");
    let host = &mut disk.controller;
    let (most, prp1) =
        (host.max_queue_entries().unwrap(), host.memory().allocate(1 << 20).unwrap());
    let beyond = (host.feature(feature::NUMBER_OF_QUEUES).unwrap() & 0xFFFF) + 2;
    let create = |opcode, id: u32, entries: u32, cdw11: u32| Command {
        prp1,
        ..command(opcode, (entries - 1) << 16 | id, cdw11 | Command::QUEUE_CONTIGUOUS)
    };
    let completions =
        |id, entries, cdw11| create(admin::CREATE_COMPLETION_QUEUE, id, entries, cdw11);
    let submissions = |id, entries| create(admin::CREATE_SUBMISSION_QUEUE, id, entries, 1 << 16);
    for (command, wanted) in [
        (completions(0, 8, 0), Status::INVALID_QUEUE_ID),
        (completions(1, 8, 0), Status::INVALID_QUEUE_ID),
        (completions(beyond, 8, 0), Status::INVALID_QUEUE_ID),
        (completions(2, 1, 0), Status::INVALID_QUEUE_SIZE),
        (completions(2, most + 1, 0), Status::INVALID_QUEUE_SIZE),
        (
            completions(2, 8, 2048 << 16 | Command::QUEUE_INTERRUPTS),
            Status::INVALID_INTERRUPT_VECTOR,
        ),
        (Command { cdw11: 0, ..completions(2, 8, 0) }, Status::INVALID_FIELD),
        (Command { prp1: prp1 + 16, ..completions(2, 8, 0) }, Status::INVALID_PRP_OFFSET),
        (submissions(1, 8), Status::INVALID_QUEUE_ID),
        (submissions(beyond, 8), Status::INVALID_QUEUE_ID),
        (submissions(2, most + 1), Status::INVALID_QUEUE_SIZE),
        (create(admin::CREATE_SUBMISSION_QUEUE, 2, 8, 2 << 16), Status::INVALID_COMPLETION_QUEUE),
        (command(admin::DELETE_SUBMISSION_QUEUE, 0, 0), Status::INVALID_QUEUE_ID),
        (command(admin::DELETE_SUBMISSION_QUEUE, 2, 0), Status::INVALID_QUEUE_ID),
        (command(admin::DELETE_COMPLETION_QUEUE, 1, 0), Status::INVALID_QUEUE_DELETION),
    ] {
        assert_eq!(status(&mut host.admin, command), wanted, "{command:x?}");
    }
    assert_works(&mut disk, 1);
}

#[test]
fn every_queue_sees_the_same_drive_across_cores_and_can_be_made_again() {
    let node = Node::start(&(two_cores() + &drive("a", MEMORY, "chain = [{ type = 'pass' }]")));
    for (style, seed) in STYLES.into_iter().zip(0..) {
        let mut disk = open(&node, "a", style);
        let count = (disk.controller.feature(feature::NUMBER_OF_QUEUES).unwrap() & 0xFFFF) + 1;
        let mut pairs: Vec<_> =
            (1..count).map(|_| disk.controller.create_queues(2, None).unwrap()).collect();
        let data = noise(seed, pairs.len() * 4096);
        for ((queues, part), offset) in
            pairs.iter_mut().zip(data.chunks(4096)).zip((0..).step_by(4096))
        {
            let write = with_buffer(&disk, io::WRITE, offset, 4096);
            queues.memory().write(write.prp1, part);
            queues.submit(write).unwrap();
        }
        for queues in &mut pairs {
            let completion = queues.reap().unwrap();
            assert_eq!(
                (completion.status(), completion.submission_queue),
                (Status::SUCCESS, queues.id())
            );
        }
        assert!(disk.read(0, data.len()).unwrap() == data);

        // Queue 2's doorbells were left at 1, and the new queue must start from 0.
        disk.controller.delete_queues(2).unwrap();
        let mut completions = disk.controller.create_completion_queue(2, 4, None).unwrap();
        let mut submissions = disk.controller.create_submission_queue(2, 4, 2).unwrap();
        submissions.push(&Command { id: 77, ..with_buffer(&disk, io::READ, 0, 512) });
        submissions.ring().unwrap();
        let completion = completions.wait().unwrap();
        assert_eq!(
            (completion.id, completion.status(), completion.submission_head),
            (77, Status::SUCCESS, 1)
        );
    }
}

#[test]
fn submission_queues_share_a_completion_queue() {
    let node = Node::start(&(two_cores() + &drive("a", MEMORY, "")));
    let mut disk = open(&node, "a", Options::QEMU);
    let read = with_buffer(&disk, io::READ, 0, 512);
    let mut completions = disk.controller.create_completion_queue(5, 8, None).unwrap();
    let mut sent = HashSet::new();
    for queue in 2..6 {
        let mut submissions = disk.controller.create_submission_queue(queue, 16, 5).unwrap();
        // Ids are the host's business: the same ones in each queue, and of any value.
        for id in (0..15).map(|index| index * 0x1111) {
            submissions.push(&Command { id, ..read });
            sent.insert((queue, id));
        }
        submissions.ring().unwrap();
    }
    while !sent.is_empty() {
        let completion = completions.wait().unwrap();
        completions.ring().unwrap();
        assert!(completion.status().is_success());
        assert!(sent.remove(&(completion.submission_queue, completion.id)), "{completion:?}");
    }
}

#[test]
fn deleting_a_queue_waits_for_its_commands() {
    let (_node, mut disk) = one_drive("chain = [{ type = 'fault', delay = '200ms' }]");
    let read = with_buffer(&disk, io::READ, 0, 4096);
    let id = disk.queues.submit(read).unwrap();
    wait_until_fetched(&mut disk.queues);
    disk.controller.run(command(admin::DELETE_SUBMISSION_QUEUE, 1, 0)).unwrap();
    assert_eq!(disk.queues.try_reap().unwrap().map(|completion| completion.id), Some(id));
}

#[test]
fn doorbells_follow_the_greeting_unless_the_manifest_chooses() {
    let modes = [("auto", [false, true]), ("mapped", [true, true]), ("trapped", [false, false])];
    let text = |(mode, _)| drive(mode, MEMORY, &format!("doorbells = '{mode}'"));
    let node = Node::start(&modes.map(text).concat());
    for (mode, wanted) in modes {
        for (style, mapped) in [Options::QEMU, Options::SPDK].into_iter().zip(wanted) {
            let mut disk = open(&node, mode, style);
            assert_eq!(disk.controller.has_mapped_doorbells(), mapped, "{mode}");
            assert_works(&mut disk, 1);
        }
    }
}

#[test]
fn mapped_doorbells_are_heard_after_a_long_silence() {
    let node = Node::start(&drive("a", MEMORY, "doorbells = 'mapped'"));
    let mut disk = open(&node, "a", Options::SPDK);
    for seed in 0..2 {
        // Long enough for each queue to be left to its core's lookout.
        std::thread::sleep(Duration::from_millis(300));
        assert_works(&mut disk, seed);
        disk.controller.feature(feature::NUMBER_OF_QUEUES).unwrap();
    }
}

#[test]
fn no_shadow_doorbell_is_missed_as_the_loop_falls_asleep() {
    let (_node, mut disk) = one_drive("");
    let shadows = disk.controller.shadow_doorbells().expect("the controller offers shadows");
    for (prp1, prp2) in [(shadows + 4, shadows + 4096), (shadows, shadows), (0x5000, 0x6000)] {
        let config = Command { prp1, prp2, ..command(admin::DOORBELL_BUFFER_CONFIG, 0, 0) };
        assert!(status_of(&disk.controller.run(config).unwrap_err()).is_some());
    }
    // Pauses of every length, so that some end just as the loop decides to sleep.
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let most = 1 << random.u32(..13);
        std::thread::sleep(Duration::from_micros(random.u64(..most)));
        disk.flush().unwrap();
    }
}

#[test]
fn verified_load_is_clean_with_either_doorbells() {
    let node = Node::start(&(two_cores() + &drive("a", MEMORY, "")));
    for (trapped, depth, io_bytes) in [(false, 1023, 512), (true, 128, 4096), (true, 8, 128 << 10)]
    {
        let (pattern, duration) = (Pattern::RandomMixed, Duration::from_millis(200));
        let base = load::Options { verify: true, seed: depth as u64, ..Default::default() };
        let options = load::Options { pattern, duration, trapped, depth, io_bytes, ..base };
        let report = load::run(node.path("a.sock"), &options).unwrap();
        assert!(report.is_clean() && report.findings.verified_reads > 0, "{report:?}");
    }
}

#[test]
fn every_kind_of_reset_keeps_the_data_and_drops_the_queues() {
    const EXPRESS_CAPABILITY: u8 = 0x10;
    let node = Node::start(&drive("a", MEMORY, ""));
    for (style, seed) in STYLES.into_iter().zip(0..) {
        let mut disk = open(&node, "a", style);
        let data = noise(seed, 8192);
        disk.write(1 << 20, &data).unwrap();
        for kind in ["disable", "device", "function level", "shutdown"] {
            let host = &mut disk.controller;
            match kind {
                "disable" => host.set_register(register::CC, 0).unwrap(),
                "device" => host.client().reset().unwrap(),
                "function level" => {
                    let byte =
                        |at: u8| host.client().read::<u8>(region::CONFIG, at.into()).unwrap();
                    let mut at = byte(0x34);
                    while byte(at) != EXPRESS_CAPABILITY {
                        at = byte(at + 1);
                    }
                    host.client().write(region::CONFIG, u64::from(at) + 8, &[0, 0x80]).unwrap();
                }
                _ => host.shutdown().and_then(|()| host.disable()).unwrap(),
            }
            wait_until("the reset", || host.register::<u32>(register::CSTS).unwrap() == 0);
            host.enable().unwrap();
            assert_eq!(host.register::<u32>(register::CSTS).unwrap(), csts::READY, "{kind}");
            disk.queues = host.create_queues(8, None).unwrap();
            assert!(disk.read(1 << 20, data.len()).unwrap() == data, "{kind}");
        }
    }
}
