//! Whatever a client sends, it gets an error or loses its own connection.

use crate::device::{new_eventfd, signal};
use crate::harness::{Glue, wait_until};
use leap_initiator::{Client, Greeting, Memory};
use leap_proto::link::{Event, Notice, Request};
use leap_proto::vfio_user::{DmaMap, Header, RegionAccess, command, irq, region};
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::Errno;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use zerocopy::IntoBytes;

fn map(client: &Client, address: u64, size: u64, file: &[BorrowedFd]) -> Option<Errno> {
    let map = DmaMap { argsz: 32, flags: DmaMap::READ | DmaMap::WRITE, offset: 0, address, size };
    let error = client.request(command::DMA_MAP, map.as_bytes(), file).err()?;
    Some(Errno::from_io_error(&error).unwrap())
}

fn assert_served(client: &Client) {
    assert_eq!(
        client.read::<u32>(region::BAR0, 8).unwrap(),
        leap_proto::nvme::register::VERSION_1_4
    );
}

#[test]
fn maps_are_checked() {
    let (glue, _runtime, function) = Glue::serving();
    let (client, memory) = (glue.client(), Memory::new(0, 5 << 40).unwrap());
    let file = [memory.file().as_fd()];
    let read_only = File::open(format!("/proc/self/fd/{}", file[0].as_raw_fd())).unwrap();
    assert_eq!(map(&client, 0, 0, &file), Some(Errno::INVAL));
    assert_eq!(map(&client, !0xfff, 8192, &file), Some(Errno::INVAL));
    assert_eq!(map(&client, 0, 6 << 40, &file), Some(Errno::INVAL));
    assert_eq!(map(&client, 0, 5 << 40, &file), Some(Errno::NOSPC));
    assert_eq!(map(&client, 0, 4096, &[read_only.as_fd()]), Some(Errno::ACCESS));
    assert_eq!(map(&client, 1 << 30, 1 << 30, &[]), None);
    assert_eq!(map(&client, 2 << 30, 1 << 30, &[]), None);
    assert_eq!(glue.log().matches("share=on").count(), 1);
    assert_eq!(map(&client, (1 << 30) - 4096, 8192, &file), Some(Errno::EXIST));
    assert_eq!(map(&client, (3 << 30) - 4096, 8192, &file), Some(Errno::EXIST));
    let not_memory = [File::open("/proc/version").unwrap(), File::open("/dev/zero").unwrap()];
    for (page, file) in (0..).zip(&not_memory) {
        assert_eq!(map(&client, page << 12, 4096, &[file.as_fd()]), None);
    }
    assert!(client.set_interrupts(irq::MSIX, 0, &file).is_err());
    assert!(client.set_interrupts(irq::MSIX, 64, &[new_eventfd().as_fd()]).is_err());
    assert_eq!(function.registers().events.load(SeqCst), 1, "the runtime heard of none of that");
    let accepted = (2..).take_while(|page| map(&client, page << 12, 4096, &[]).is_none());
    assert_eq!(accepted.count(), 256 - 4);
}

#[test]
fn memory_that_shrank_is_not_given_to_the_next_runtime() {
    let (glue, runtime, _function) = Glue::serving();
    let flags = rustix::fs::MemfdFlags::CLOEXEC;
    let (client, file) =
        (glue.client(), File::from(rustix::fs::memfd_create("ram", flags).unwrap()));
    file.set_len(8192).unwrap();
    assert_eq!(map(&client, 0, 8192, &[file.as_fd()]), None);
    file.set_len(4096).unwrap();
    runtime.exit(1);
    let (runtime, _) = glue.welcome_runtime();
    assert!(runtime.attach(&glue.socket()).1.is_empty());
    wait_until(|| client.check_connected().is_err());
}

#[test]
fn a_full_eventfd_stalls_nobody() {
    let (glue, runtime, function) = Glue::serving();
    for flags in [EventfdFlags::empty(), EventfdFlags::NONBLOCK] {
        let (client, full) = (glue.client(), eventfd(0, flags | EventfdFlags::CLOEXEC).unwrap());
        client.set_interrupts(irq::MSIX, 1, &[full.as_fd()]).unwrap();
        let vector = runtime.vector(1).unwrap();
        rustix::io::ioctl_fionbio(&full, false).unwrap();
        rustix::io::write(&full, &(u64::MAX - 1).to_ne_bytes()).unwrap();
        signal(&vector);
        assert_eq!(runtime.event().0, Event::Disconnected);
        function.finish_resets();
    }
}

#[test]
fn floods_and_silence_hold_up_only_their_own_client() {
    let (glue, runtime, _function) = Glue::serving();
    let client_of = |name: &str, timeout| {
        runtime.attach(&glue.path(name));
        let client = Client::connect(&glue.path(name), timeout).unwrap();
        client.send(&Header::command(0, command::VERSION).message(&[0; 4]), &[]).unwrap();
        wait_until(|| client.receive().is_ok());
        client
    };
    let deaf = client_of("deaf", Duration::from_millis(200));
    let flooding = client_of("flooding", Duration::from_millis(200));
    let access = RegionAccess { offset: 0, region: region::BAR0, count: 4096 };
    let read = Header::command(0, command::REGION_READ).message(access.as_bytes());
    assert!((0..100_000).any(|_| deaf.send(&read, &[]).is_err()));
    // The runtime reads none of these events.
    let interrupt = new_eventfd();
    assert!(
        (0..5000).any(|_| flooding.set_interrupts(irq::MSIX, 0, &[interrupt.as_fd()]).is_err())
    );
    assert!(glue.open_descriptors() < 150);

    let _silent = glue.connect();
    let client = glue.client();
    assert!(glue.connect().greet(Greeting::Qemu).is_err(), "a second client is refused");
    assert_served(&client);
    assert_eq!(deaf.receive().unwrap().payload.len(), 16 + 4096);
}

#[test]
fn random_messages_get_one_reply_each_or_a_hang_up() {
    let (glue, runtime, function) = Glue::serving();
    let mut random = fastrand::Rng::with_seed(7);
    let (memory, interrupt) = (Memory::new(0, 1 << 20).unwrap(), new_eventfd());
    let stranger = File::open("/dev/null").unwrap();
    let idle_descriptors = glue.open_descriptors();
    let mut outcomes = [0; 3];
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while let (Notice::Event { event, .. }, _) = runtime.receive() {
                if matches!(event, Event::Unmap { .. }) {
                    runtime.send(Request::Unmapped { function: function.id });
                }
            }
        });
        let fuzz = scope.spawn(|| {
            let mut client = glue.client();
            for id in 0..6000 {
                let fields = [0, 0, 0, 0, 1, 2, 4, 7, 8, 0x14, 0x21, 0x24, 0x58, 4096, 1 << 31, !0];
                let mut field = || fields[random.usize(..fields.len())];
                let words: Vec<u32> = (0..9).map(|_| field()).collect();
                let len = [0, 3, 16, 16, 20, 20, 24, 32, 32, 36][random.usize(..10)];
                let mut bytes =
                    Header::command(id, random.u16(..17)).message(&words.as_bytes()[..len]);
                let is_framed = random.u8(..100) > 0;
                if !is_framed {
                    bytes[4..8]
                        .copy_from_slice([15, 1 << 20, u32::MAX][id as usize % 3].as_bytes());
                }
                let choices = [memory.file().as_fd(), interrupt.as_fd(), stranger.as_fd()];
                let (cut, descriptors) =
                    (random.usize(1..16), &choices[random.usize(..3)..][..random.usize(..2)]);
                client.send(&bytes[..cut], descriptors).unwrap();
                client.send(&bytes[cut..], &[]).unwrap();
                let reply = client.receive();
                assert_eq!(reply.is_ok(), is_framed, "message {id}: {bytes:?}");
                let Ok(reply) = reply else {
                    outcomes[2] += 1;
                    client = glue.client();
                    continue;
                };
                assert_eq!(reply.header.id, id);
                assert_eq!(reply.header.flags & Header::ERROR != 0, reply.header.error != 0);
                outcomes[usize::from(reply.header.error != 0)] += 1;
            }
            assert_served(&client);
        });
        wait_until(|| {
            function.finish_resets();
            fuzz.is_finished()
        });
        let result = fuzz.join();
        // The reply ends the runtime's thread.
        runtime.send(Request::UpgradeStatus);
        result.unwrap();
    });
    assert!(outcomes.iter().all(|count| *count > 20), "{outcomes:?}");
    wait_until(|| glue.open_descriptors() == idle_descriptors);
    assert!(glue.log().lines().count() < 20, "the log is rate-limited");
}
