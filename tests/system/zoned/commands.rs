//! The zoned command set, from a host that sends what it likes.

use super::{NQN, ZONE, client, server};
use crate::raw_host::{noise, open, status, with_buffer};
use leap_initiator::{Disk, Options};
use leap_proto::nvme::identify::{cns, command_set};
use leap_proto::nvme::opcode::{admin, io};
use leap_proto::nvme::zoned::{self, action, state};
use leap_proto::nvme::{Command, Status};
use leap_tests::Node;
use std::collections::HashMap;

const BLOCK: u64 = 4096;

/// A guest with one buffer.
struct Host {
    disk: Disk,
    pointer: Command,
}

impl Host {
    fn new(node: &Node) -> Self {
        let disk = open(node, "z", Options::QEMU);
        Self { pointer: with_buffer(&disk, io::READ, 0, 16384), disk }
    }

    fn run(&mut self, command: Command) -> Status {
        let Command { prp1, prp2, .. } = self.pointer;
        status(&mut self.disk.queues, Command { prp1, prp2, ..command })
    }

    fn on_blocks(&mut self, opcode: u8, offset: u64, len: u64) -> Status {
        self.run(self.disk.command(opcode, offset, len).unwrap())
    }

    fn manage(&mut self, zone: u64, action: u8, flags: u32) -> Status {
        let command = zoned::manage(1, zone * ZONE / BLOCK, action);
        self.run(Command { cdw13: command.cdw13 | flags, ..command })
    }

    /// The count in a report, and up to four zones' numbers, states and blocks written.
    fn report(&mut self, from: u64, options: u32) -> (u8, Vec<(u64, u8, u64)>) {
        let command = Command { cdw13: options, ..zoned::report(1, from / BLOCK, 4) };
        assert_eq!(self.run(command), Status::SUCCESS);
        let mut page = [0; 5 * zoned::ENTRY_BYTES];
        self.disk.controller.memory().read_into(self.pointer.prp1, &mut page);
        let zones = zoned::descriptors(&page)
            .map(|it| (it.start * BLOCK / ZONE, it.state >> 4, it.write_pointer - it.start));
        (page[0], zones.collect())
    }
}

#[test]
fn broken_rules_get_their_statuses_near_and_far() {
    let (server, port) = server("mode = 'zoned'\nmax_open_zones = 2\nbad_zones = [3]", NQN);
    for node in [&client(port, ""), &server] {
        let mut host = Host::new(node);
        assert_eq!(host.on_blocks(io::WRITE, BLOCK, BLOCK), Status::ZONE_INVALID_WRITE);
        assert_eq!(host.on_blocks(io::WRITE_ZEROES, 0, ZONE - BLOCK), Status::SUCCESS);
        assert_eq!(host.on_blocks(io::WRITE, 0, BLOCK), Status::ZONE_INVALID_WRITE);
        assert_eq!(host.on_blocks(io::WRITE, ZONE - BLOCK, 8192), Status::ZONE_BOUNDARY_ERROR);
        assert_eq!(host.on_blocks(io::ZONE_APPEND, 0, 8192), Status::ZONE_BOUNDARY_ERROR);
        assert_eq!(host.on_blocks(io::ZONE_APPEND, BLOCK, BLOCK), Status::INVALID_FIELD);
        assert_eq!(host.manage(1, action::OPEN, 0), Status::SUCCESS);
        assert_eq!(host.on_blocks(io::WRITE, 2 * ZONE, BLOCK), Status::TOO_MANY_ACTIVE_ZONES);
        assert_eq!(host.on_blocks(io::READ, 3 * ZONE, BLOCK), Status::ZONE_OFFLINE);
        assert_eq!(host.manage(3, action::RESET, 0), Status::INVALID_ZONE_TRANSITION);
        assert_eq!(host.manage(2, action::CLOSE, 0), Status::INVALID_ZONE_TRANSITION);
        assert_eq!(host.manage(2, action::OFFLINE, 0), Status::INVALID_ZONE_TRANSITION);
        assert_eq!(host.manage(2, 0x10, 0), Status::INVALID_FIELD);
        assert_eq!(host.manage(32, action::RESET, 0), Status::BLOCK_OUT_OF_RANGE);
        assert_eq!(
            host.run(Command { cdw13: 8 << 8, ..zoned::report(1, 0, 1) }),
            Status::INVALID_FIELD
        );
        assert_eq!(
            host.run(Command { cdw12: !0, ..zoned::report(1, 0, 1) }),
            Status::INVALID_FIELD
        );

        let first_four = vec![
            (0, state::IMPLICITLY_OPEN, ZONE / BLOCK - 1),
            (1, state::EXPLICITLY_OPEN, 0),
            (2, state::EMPTY, 0),
            (3, state::OFFLINE, 0),
        ];
        assert_eq!(host.report(BLOCK, 0), (32, first_four.clone()));
        assert_eq!(host.report(0, zoned::PARTIAL_REPORT), (4, first_four));
        assert_eq!(host.report(31 * ZONE, 0), (1, vec![(31, state::EMPTY, 0)]));
        assert_eq!(host.report(0, 7 << 8), (1, vec![(3, state::OFFLINE, 0)]));

        assert_eq!(host.manage(0, action::FINISH, zoned::SELECT_ALL), Status::SUCCESS);
        assert_eq!(host.report(0, 5 << 8).0, 2);
        assert_eq!(host.on_blocks(io::ZONE_APPEND, 0, BLOCK), Status::ZONE_FULL);
        assert_eq!(host.manage(0, action::RESET, zoned::SELECT_ALL), Status::SUCCESS);
        assert_eq!(host.report(0, 1 << 8).0, 31);
    }
}

#[test]
fn a_tenant_gets_channels_of_another_nodes_drive() {
    let (server, port) = server("mode = 'open-channel'\nchannels = 4\nchips_per_channel = 2", NQN);
    let client = client(port, "chain = [{ type = 'channels', channels = [3, 1] }]");
    let mut tenant = Host::new(&client);
    let identify = Command {
        opcode: admin::IDENTIFY,
        namespace: 1,
        cdw10: cns::COMMAND_SET_NAMESPACE.into(),
        cdw11: u32::from(command_set::ZONED) << 24,
        ..Command::default()
    };
    let page: zoned::Namespace = tenant.disk.controller.fetch(identify).unwrap();
    assert_eq!((page.channels, page.chips, page.lbafe[0][0]), (2, 2, ZONE / BLOCK));
    tenant.disk.write(2 * ZONE, &noise(1, 8192)).unwrap();
    assert!(Host::new(&server).disk.read(7 * ZONE, 8192).unwrap() == noise(1, 8192));
}

/// Keeps 16 appends in flight on one zone and 16 writes on another, and kills a runtime.
fn fill_two_zones(host: &mut Host, victim: &Node, seed: u64) {
    let (disk, data) = (&mut host.disk, noise(seed, ZONE as usize));
    let block = |index: u64| &data[(index * BLOCK) as usize..][..BLOCK as usize];
    let buffers = Vec::from_iter((0..32).map(|_| with_buffer(disk, io::WRITE, 0, 4096).prp1));
    let mut appended = Vec::new();
    for batch in 0..ZONE / BLOCK / 16 {
        let mut appends = HashMap::new();
        for (index, pair) in (16 * batch..).zip(buffers.chunks(2)) {
            pair.iter().for_each(|&at| disk.controller.memory().write(at, block(index)));
            let write = disk.command(io::WRITE, index * BLOCK, BLOCK).unwrap();
            disk.queues.submit(Command { prp1: pair[0], ..write }).unwrap();
            let append = disk.command(io::ZONE_APPEND, ZONE, BLOCK).unwrap();
            appends.insert(disk.queues.submit(Command { prp1: pair[1], ..append }).unwrap(), index);
        }
        for count in 0..32 {
            let completion = disk.queues.reap().unwrap();
            assert_eq!(completion.status(), Status::SUCCESS);
            appended.extend(appends.get(&completion.id).map(|&index| (index, completion.result)));
            if count == 0 && batch % 4 == 1 {
                victim.kill_runtime();
            }
        }
    }
    assert!(disk.read(0, data.len()).unwrap() == data);
    for (index, place) in appended {
        assert!(disk.read(place * BLOCK, BLOCK as usize).unwrap() == block(index));
    }
    assert_eq!(host.manage(0, action::RESET, zoned::SELECT_ALL), Status::SUCCESS);
}

#[test]
fn writes_and_appends_in_flight_land_once_whichever_runtime_dies() {
    // Each zone is one chip, which is slow enough that a kill finds many in flight.
    let keys = "mode = 'open-channel'\nchannels = 2\nchips_per_channel = 1\nprogram_time = '1ms'";
    let (server, port) = server(keys, NQN);
    fill_two_zones(&mut Host::new(&server), &server, 1);
    let client = client(port, "");
    let mut host = Host::new(&client);
    fill_two_zones(&mut host, &client, 2);
    fill_two_zones(&mut host, &server, 3);
}
