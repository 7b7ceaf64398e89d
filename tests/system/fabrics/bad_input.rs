//! Hosts that misbehave, each of which costs only its own connection.

use super::*;
use leap_proto::fabrics::{self, Fabrics};
use leap_proto::nvme::SglDescriptor;
use leap_proto::nvme::opcode::{admin, io::FLUSH};
use leap_proto::tcp::{Digests, Fault, Pdu, Span};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

/// Runs `abuse` beside a host that must notice nothing.
fn beside_a_good_host(abuse: impl FnOnce(&Server, &mut Attached)) {
    let server = Server::start("");
    let mut good = Attached::new(&server.host());
    good.write(60_000, &noise(4096)).unwrap();
    abuse(&server, &mut good);
    assert_eq!(good.read(60_000, 4096).unwrap(), noise(4096));
    assert_eq!(server.node.json(&["status"])["runtime"]["restarts"], 0);
}

fn resident_mib(server: &Server) -> u64 {
    leap_tests::usage::resident_bytes(&[server.node.runtime_pid()]) >> 20
}

#[test]
fn a_bad_digest_stops_its_command_or_its_connection() {
    beside_a_good_host(|server, good| {
        let mut disk = Attached::new(&Host { digests: Digests::BOTH, ..server.host() });
        let mut data = disk.submit(WRITE, 1, vec![1; 4096]);
        disk.io.unsent[1000] ^= 1;
        assert_eq!(refusal(disk.io.finish(&mut data)), Status::TRANSIENT_TRANSPORT_ERROR);
        let mut data = disk.submit(WRITE, 2, vec![1; 16384]);
        let Pdu::Ready(span) = disk.io.next_pdu().unwrap() else { panic!("no R2T") };
        disk.io.push(&Pdu::Data { span, last: true, success: false }, &data.bytes);
        disk.io.unsent[1000] ^= 1;
        assert_eq!(refusal(disk.io.finish(&mut data)), Status::TRANSIENT_TRANSPORT_ERROR);

        disk.submit(WRITE, 3, vec![1; 4096]);
        disk.io.unsent[20] ^= 1;
        assert_eq!(disk.io.next_pdu().unwrap(), Pdu::Termination(Fault::HEADER_DIGEST));
        expect_hang_up(&mut disk.io);
        assert_eq!(good.read(0, 16384).unwrap(), [0; 16384]);
    });
}

#[test]
fn data_that_was_not_asked_for_ends_the_connection() {
    beside_a_good_host(|server, good| {
        type Change = fn(&mut Span);
        let changes: [(Change, Fault); 4] = [
            (|span| span.id += 1, Fault::field(8)),
            (|span| span.tag += 1, Fault::field(10)),
            (|span| span.offset = u32::MAX, Fault::OUT_OF_RANGE),
            (|span| span.len += 512, Fault::OUT_OF_RANGE),
        ];
        for (change, fault) in changes {
            let mut disk = Attached::new(&server.host());
            disk.submit(WRITE, 1, vec![1; 16384]);
            let Pdu::Ready(mut span) = disk.io.next_pdu().unwrap() else { panic!("no R2T") };
            change(&mut span);
            disk.io
                .push(&Pdu::Data { span, last: true, success: false }, &noise(span.len as usize));
            assert_eq!(disk.io.next_pdu().unwrap(), Pdu::Termination(fault));
        }
        let mut disk = Attached::new(&server.host());
        disk.submit(WRITE, 1, vec![1; 4096]);
        disk.io.unsent.pop();
        disk.io.send().unwrap();
        disk.io.stream.shutdown(Shutdown::Write).unwrap();
        expect_hang_up(&mut disk.io);
        assert_eq!(good.read(0, 16384).unwrap(), [0; 16384]);
    });
}

#[test]
fn commands_that_make_no_sense_are_refused() {
    beside_a_good_host(|server, good| {
        let host = server.host();
        let flush = Command { opcode: FLUSH, namespace: 1, ..Command::default() };
        let early = host.greet().unwrap().execute(flush, &[]);
        assert_eq!(refusal(early), Status::COMMAND_SEQUENCE_ERROR);
        let mut disk = Attached::new(&host);
        let id = disk.controller.id;
        for (controller, queue, entries) in
            [(good.controller.id, 2, 32), (id, 65, 32), (id, 2, 1), (id, 2, 257), (id, 0, 32)]
        {
            assert_eq!(
                refusal(host.queue(controller, queue, entries)),
                fabrics::INVALID_PARAMETERS
            );
        }
        assert_eq!(refusal(host.queue(id, 1, 32)), Status::COMMAND_SEQUENCE_ERROR);
        for (kind, address, length, status) in [
            (SglDescriptor::TRANSPORT, 0, u32::MAX, Status::INVALID_SGL_LENGTH),
            (SglDescriptor::IN_CAPSULE, 0, 256, Status::INVALID_SGL_LENGTH),
            (SglDescriptor::IN_CAPSULE, 8, 512, Status::INVALID_SGL_LENGTH),
            (SglDescriptor::IN_CAPSULE, u64::MAX, 512, Status::INVALID_SGL_OFFSET),
            (SglDescriptor::KEYED, 0, 512, Status::INVALID_SGL_TYPE),
        ] {
            let mut command = on_bytes(WRITE, 0, 512);
            command.set_sgl(SglDescriptor::new(kind, address, length));
            disk.io.push(&Pdu::Command(command), &[1; 512]);
            assert_eq!(refusal(disk.io.finish(&mut Data::default())), status);
        }
        assert_eq!(disk.read(0, 512).unwrap(), [0; 512]);
    });
}

#[test]
fn random_commands_and_damaged_streams_crash_nothing() {
    beside_a_good_host(|server, _| {
        for seed in 0..150 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut disk = Attached::new(&server.host());
            let mut stranger = server.host().greet().unwrap();
            let queues = [&mut disk.io, &mut disk.controller.admin, &mut stranger];
            let queue = queues.into_iter().nth(seed as usize % 3).unwrap();
            for _ in 0..40 {
                let mut word = || random.u32(..) >> random.choice([0, 16, 24, 29, 31]).unwrap();
                let (namespace, cdw10, cdw11, cdw12) = (word(), word(), word(), word() & !0xFFF0);
                let opcodes = [0, 1, 2, 6, 8, 9, 0xA, 0xC, 0x18, 0x7F, 0x81, 0xC0, random.u8(..)];
                let opcode = random.choice(opcodes).unwrap();
                let command = Command {
                    opcode,
                    namespace,
                    cdw10,
                    cdw11,
                    cdw12,
                    ..Fabrics::GetProperty { offset: 0, wide: false }.encode()
                };
                let len = random.choice([0, 1, 512, 1024, 4096, 20_000]).unwrap();
                // Far from the good host's data, whatever the command turns out to mean.
                let cdw10 = if seed % 3 == 0 { cdw10 % 1000 } else { cdw10 };
                queue.submit(Command { cdw10, ..command }, &mut Data::from(vec![0; len]));
            }
            let at = random.usize(..queue.unsent.len());
            queue.unsent.remove(at);
            queue.stream.set_nonblocking(false).unwrap();
            let _ = queue.stream.write_all(&std::mem::take(&mut queue.unsent));
            let _ = queue.stream.shutdown(Shutdown::Write);
            let _ = queue.stream.read_to_end(&mut Vec::new());
        }
    });
}

#[test]
fn peers_that_stop_reading_or_sending_hold_up_nobody() {
    beside_a_good_host(|server, good| {
        // Between them they ask for 750 MiB.
        let mut stuck = [READ, READ, READ, WRITE, WRITE, WRITE].map(|opcode| {
            let mut disk = Attached::new(&server.host());
            (0..250).for_each(|id| drop(disk.submit(opcode, id, vec![0; 512 << 10])));
            disk.io.send().unwrap();
            disk
        });
        // Large writes have taken every buffer, and what needs none goes ahead of them.
        let writer = &mut stuck[5];
        let flush = Command { opcode: FLUSH, namespace: 1, id: 999, ..Command::default() };
        writer.io.submit(flush, &mut Data::default());
        while !matches!(writer.io.next_pdu().unwrap(), Pdu::Response(it) if it.id == 999) {}
        let keep_alive = Command { opcode: admin::KEEP_ALIVE, ..Command::default() };
        writer.controller.admin.execute(keep_alive, &[]).unwrap();
        good.write(0, &noise(512 << 10)).unwrap();
        assert!(good.read(0, 512 << 10).unwrap() == noise(512 << 10));
        assert!(resident_mib(server) < 200, "{} MiB", resident_mib(server));

        (0..10).for_each(|id| drop(writer.submit(WRITE, 300 + id, vec![0; 512 << 10])));
        expect_hang_up(&mut writer.io);
        server.node.wait_for_log("overran its queue");
    });
}

#[test]
fn thousands_of_connections_cost_little_and_keep_no_host_out() {
    leap_tests::raise_descriptor_limit();
    beside_a_good_host(|server, _| {
        let connect = |_| TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        let idle = Vec::from_iter((0..3000).map(connect));
        Attached::new(&server.host()).write(0, &noise(512)).unwrap();
        let descriptors = format!("/proc/{}/fd", server.node.runtime_pid());
        assert!(std::fs::read_dir(&descriptors).unwrap().count() < 400);
        drop(idle);

        let connect = || server.host().queue(fabrics::ANY_CONTROLLER, 0, 32);
        let mut hosts =
            Vec::from_iter(std::iter::repeat_with(connect).take(2000).map_while(Result::ok));
        // The good host has the other two.
        assert_eq!((hosts.len(), refusal(connect())), (1022, fabrics::CONTROLLER_BUSY));
        assert!(resident_mib(server) < 200, "{} MiB", resident_mib(server));
        hosts.pop();
        wait_until("the place to be free", || connect().is_ok());
    });
}
