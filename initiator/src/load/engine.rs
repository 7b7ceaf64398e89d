//! The loop that keeps a queue full, and accounts for every completion.

use super::report::{Findings, Timing};
use super::transport::{Namespace, Transport};
use super::verifier::Verifier;
use super::{MAX_DEPTH, Options};
use crate::invalid_input;
use leap_proto::nvme::opcode::io as opcode;
use leap_proto::nvme::{Command, Completion};
use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// The most completions handled between doorbells. Many spread the cost of a doorbell and a clock
/// read; too many would leave the target with nothing to do meanwhile.
const BATCH: usize = 32;
/// Empty polls between looks at the clock and the connection.
const SPINS: u32 = 4096;
/// The target may need this very CPU. Yielding any sooner would punish a target that completes in
/// bursts, whenever some other program takes the CPU instead.
const YIELD_AFTER: Duration = Duration::from_millis(1);
/// After this long a silence the target is not merely busy, and spinning gains nothing.
const SLEEP_AFTER: Duration = Duration::from_millis(10);

/// A command on one chunk. The drive is divided into chunks of the I/O size.
#[derive(Clone, Copy, Default)]
pub struct Access {
    pub opcode: u8,
    pub chunk: u64,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    access: Access,
    /// The slot's number plus a multiple of `MAX_DEPTH` that changes with each command, which
    /// exposes a repeated or stale completion. Only 16 bits count, but a narrower field gets loaded
    /// together with `busy`, and such a load waits for every earlier store to the shared queue.
    id: u32,
    busy: bool,
    started_ns: u64,
}

pub struct Engine<'a, T> {
    transport: T,
    options: &'a Options,
    namespace: Namespace,
    chunks: u64,
    blocks_per_chunk: u32,
    slots: Vec<Slot>,
    in_flight: usize,
    completed: u64,
    verifier: Option<Verifier>,
    /// For unique writes: their data, and how many blocks have been numbered.
    unique: Option<(Vec<u8>, u64)>,
    findings: Findings,
}

impl<'a, T: Transport> Engine<'a, T> {
    pub fn new(mut transport: T, options: &'a Options) -> io::Result<Self> {
        let namespace = transport.namespace();
        let (io_bytes, block_bytes) = (options.io_bytes as u64, namespace.block_bytes);
        let span_bytes = namespace.size_bytes.min(options.span_bytes.unwrap_or(u64::MAX));
        let most = namespace.max_transfer_bytes.min(block_bytes << 16).min(span_bytes);
        if io_bytes > most || !io_bytes.is_multiple_of(block_bytes) {
            return Err(invalid_input(format!(
                "on this drive the I/O size must be a multiple of {block_bytes} bytes, up to {most}"
            )));
        }
        let chunks = span_bytes / io_bytes;
        // A verifying run has at most one command on a chunk.
        let depth = if options.verify { options.depth.min(chunks as usize) } else { options.depth };
        let mut random = fastrand::Rng::with_seed(options.seed);
        let mut data = vec![0; options.io_bytes];
        for slot in 0..depth {
            random.fill(&mut data);
            transport.write_buffer(slot, &data);
        }
        Ok(Self {
            transport,
            options,
            namespace,
            chunks,
            blocks_per_chunk: (io_bytes / block_bytes) as u32,
            slots: (0..depth as u32).map(|id| Slot { id, ..Slot::default() }).collect(),
            in_flight: 0,
            completed: 0,
            verifier: options.verify.then(|| Verifier::new(options, chunks)),
            unique: options.unique.then_some((data, 0)),
            findings: Findings::default(),
        })
    }

    pub fn chunks(&self) -> u64 {
        self.chunks
    }

    /// The chunks that a verifying run has written, in order.
    pub fn written_chunks(&self) -> Vec<u64> {
        self.verifier.as_ref().map(Verifier::written_chunks).unwrap_or_default()
    }

    /// Runs `accesses` to their end; or, given a `duration`, until it passes or the run is stopped.
    pub fn drive(
        &mut self,
        mut accesses: impl Iterator<Item = Access>,
        duration: Option<Duration>,
    ) -> io::Result<Timing> {
        let mut timing = Timing::new();
        if self.findings.lost_completions != 0 || duration == Some(Duration::ZERO) {
            return Ok(timing);
        }
        let limit_ns = duration.map(|limit| u64::try_from(limit.as_nanos()).unwrap_or(u64::MAX));
        let start = Instant::now();
        for (slot, access) in (0..self.slots.len()).zip(&mut accesses) {
            self.slots[slot].started_ns = 0;
            self.submit(slot, access);
        }
        self.transport.send()?;

        let mut issuing = true;
        let mut batch = [0; BATCH];
        while self.in_flight > 0 {
            let mut next = self.wait()?;
            if next.is_none() {
                self.findings.lost(self.in_flight, self.options.timeout);
                break;
            }
            let mut count = 0;
            while let Some(completion) = next {
                if let Some(slot) = self.complete(completion, &mut timing) {
                    batch[count] = slot;
                    count += 1;
                    if issuing && let Some(access) = accesses.next() {
                        self.submit(slot, access);
                    }
                }
                next = if count < BATCH { self.transport.poll()? } else { None };
            }
            self.transport.send()?;

            // The clock is read once a batch, while the target is already at work. A command's
            // latency thus runs from its own doorbell to its successor's.
            let now_ns = start.elapsed().as_nanos() as u64;
            let restart =
                |&slot: &usize| std::mem::replace(&mut self.slots[slot].started_ns, now_ns);
            timing.record(now_ns, batch[..count].iter().map(restart));
            self.completed += count as u64;
            let control = &self.options.control;
            control.completed.store(self.completed, Ordering::Relaxed);
            issuing = limit_ns.is_none_or(|limit_ns| now_ns < limit_ns && !control.is_stopped());
        }
        Ok(timing)
    }

    /// What the slots' buffers hold, one after another.
    pub fn buffers(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; self.slots.len() * self.options.io_bytes];
        for (slot, buffer) in bytes.chunks_mut(self.options.io_bytes).enumerate() {
            self.transport.read_buffer(slot, buffer);
        }
        bytes
    }

    pub fn finish(self) -> io::Result<Findings> {
        if self.in_flight == 0 {
            self.transport.close()?;
        }
        Ok(self.findings)
    }

    #[inline(always)]
    fn submit(&mut self, slot: usize, mut access: Access) {
        let namespace = self.namespace.id;
        let command = if access.opcode == opcode::FLUSH {
            Command { opcode: opcode::FLUSH, namespace, ..Command::default() }
        } else {
            if let Some(verifier) = &mut self.verifier {
                access.chunk = verifier.begin(access, slot, &mut self.transport);
            } else if let (Some((data, count)), opcode::WRITE) = (&mut self.unique, access.opcode) {
                for block in data.chunks_mut(4096) {
                    *count += 1;
                    block[..8].copy_from_slice(&count.to_le_bytes());
                }
                self.transport.write_buffer(slot, data);
            }
            let first_block = access.chunk * u64::from(self.blocks_per_chunk);
            Command::on_blocks(access.opcode, namespace, first_block, self.blocks_per_chunk)
        };
        let state = &mut self.slots[slot];
        let id = state.id.wrapping_add(MAX_DEPTH as u32);
        (state.access, state.id, state.busy) = (access, id, true);
        self.transport.submit(slot, Command { id: id as u16, ..command });
        self.in_flight += 1;
    }

    /// Frees and returns the slot that `completion` belongs to, if it belongs to any.
    #[inline(always)]
    fn complete(&mut self, completion: Completion, timing: &mut Timing) -> Option<usize> {
        let slot = usize::from(completion.id) % MAX_DEPTH;
        let state = self.slots.get_mut(slot).filter(|it| it.busy && it.id as u16 == completion.id);
        let Some(state) = state else {
            self.findings.unexpected(completion.id);
            return None;
        };
        state.busy = false;
        self.in_flight -= 1;
        let (access, status) = (state.access, completion.status());
        if status.is_success() {
            timing.writes += u64::from(access.opcode == opcode::WRITE);
            timing.reads += u64::from(access.opcode == opcode::READ);
        } else {
            self.findings.failed(
                access.opcode,
                access.chunk * self.options.io_bytes as u64,
                status,
            );
        }
        if let Some(verifier) = &mut self.verifier {
            verifier.end(access, status, slot, &mut self.transport, &mut self.findings);
        }
        Some(slot)
    }

    /// The next completion, or `None` after the time-out.
    #[inline(always)]
    fn wait(&mut self) -> io::Result<Option<Completion>> {
        let mut since = None;
        loop {
            for _ in 0..SPINS {
                if let Some(completion) = self.transport.poll()? {
                    return Ok(Some(completion));
                }
            }
            let waited = since.get_or_insert_with(Instant::now).elapsed();
            if waited > self.options.timeout {
                return Ok(None);
            } else if waited > SLEEP_AFTER {
                self.transport.check_connected()?;
                std::thread::sleep(SLEEP_AFTER / 100);
            } else if waited > YIELD_AFTER {
                std::thread::yield_now();
            }
        }
    }
}
