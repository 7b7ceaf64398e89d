//! The send queue: work in order, of which the device has the first so many.

use crate::memory::Span;
use crate::pair::HEAD_BYTES;
use crate::sys::{ibv_wr_opcode as opcode, *};
use crate::{Access, QueuePair, Remote, done};
use std::collections::VecDeque;
use std::io;
use std::ptr::null_mut;

pub enum Action {
    Send { head: [u8; HEAD_BYTES], len: usize, invalidate: Option<u32> },
    Read(Remote),
    Write(Remote),
    Bind { window: *mut ibv_mw, key: u32, access: Access },
    Invalidate { window: *mut ibv_mw, key: u32 },
}

pub struct Work<H> {
    pub action: Action,
    pub span: Option<Span>,
    pub holder: Option<H>,
}

pub struct SendQueue<H> {
    pub works: VecDeque<Work<H>>,
    /// How many have finished, which is also the id of the first that has not.
    pub finished: u64,
    pub posted: usize,
    reading: u8,
    /// Room to build a batch in.
    batch: Vec<(ibv_send_wr, [ibv_sge; 2])>,
}

impl<H> SendQueue<H> {
    pub fn new() -> Self {
        Self { works: VecDeque::new(), finished: 0, posted: 0, reading: 0, batch: Vec::new() }
    }

    /// Gives the device all that it has room for, with one doorbell. Says whether there was any.
    pub fn post(&mut self, pair: &QueuePair) -> io::Result<bool> {
        let first = self.posted;
        self.batch.clear();
        for work in self.works.range(first..).take(pair.shape.sends - first) {
            if let Action::Read(_) = work.action {
                if self.reading == pair.reads {
                    break;
                }
                self.reading += 1;
            }
            self.batch.push(describe(work, self.finished + self.posted as u64, pair));
            self.posted += 1;
        }
        let mut next = null_mut::<ibv_send_wr>();
        for (request, elements) in self.batch.iter_mut().rev() {
            // One completion speaks for all before it. Someone waits for each read.
            if next.is_null() || request.opcode == opcode::IBV_WR_RDMA_READ {
                request.send_flags = ibv_send_flags::IBV_SEND_SIGNALED.0;
            }
            (request.next, request.sg_list) = (next, elements.as_mut_ptr());
            next = request;
        }
        if next.is_null() {
            return Ok(false);
        }
        // SAFETY: the chain is whole. Its memory is held until it finishes or the pair is gone.
        done(unsafe { ibv_post_send(pair.raw, next, &mut null_mut()) })?;
        for work in self.works.range(first..self.posted) {
            if let Action::Bind { window, key, .. } = work.action {
                // SAFETY: it is the pair's. The next bind names it by this key, and the library
                // leaves the bookkeeping to us.
                unsafe { (*window).rkey = key };
            }
        }
        Ok(true)
    }

    /// Takes the next piece of work that a completion with this id has finished.
    pub fn finish(&mut self, id: u64) -> Option<Work<H>> {
        if self.finished > id || self.posted == 0 {
            return None;
        }
        let work = self.works.pop_front()?;
        (self.finished, self.posted) = (self.finished + 1, self.posted - 1);
        self.reading -= u8::from(matches!(work.action, Action::Read(_)));
        Some(work)
    }
}

fn describe<H>(work: &Work<H>, id: u64, pair: &QueuePair) -> (ibv_send_wr, [ibv_sge; 2]) {
    // SAFETY: these are all integers and pointers.
    let (mut request, mut elements): (ibv_send_wr, [ibv_sge; 2]) = unsafe { std::mem::zeroed() };
    let data = work.span.as_ref().map(|span| span.region.element(span.start, span.len));
    let place = |remote: Remote| rdma_t { remote_addr: remote.address, rkey: remote.key };
    let mut gather = [data, None];
    request.wr_id = id;
    request.opcode = match work.action {
        Action::Send { ref head, len, invalidate } => {
            let start = (id % pair.shape.sends as u64) as usize * HEAD_BYTES;
            pair.outbox.write(start, &head[..len]);
            gather = [Some(pair.outbox.element(start..start + len)), data];
            request.imm_data_invalidated_rkey_union.invalidated_rkey = invalidate.unwrap_or(0);
            if invalidate.is_some() { opcode::IBV_WR_SEND_WITH_INV } else { opcode::IBV_WR_SEND }
        }
        Action::Read(remote) => {
            request.wr.rdma = place(remote);
            opcode::IBV_WR_RDMA_READ
        }
        Action::Write(remote) => {
            request.wr.rdma = place(remote);
            opcode::IBV_WR_RDMA_WRITE
        }
        Action::Bind { window, key, access } => {
            let span = work.span.as_ref().expect("a window is bound to something");
            let (addr, length) = (span.start.addr() as u64, span.len as u64);
            let (mr, mw_access_flags) = (span.region.raw(), access.flags().0);
            let bind_info = ibv_mw_bind_info { mr, addr, length, mw_access_flags };
            request.bind_mw_tso_union.bind_mw = bind_mw_t { mw: window, rkey: key, bind_info };
            gather = [None, None];
            opcode::IBV_WR_BIND_MW
        }
        Action::Invalidate { key, .. } => {
            request.imm_data_invalidated_rkey_union.invalidated_rkey = key;
            gather = [None, None];
            opcode::IBV_WR_LOCAL_INV
        }
    };
    for (place, element) in elements.iter_mut().zip(gather.into_iter().flatten()) {
        *place = element;
        request.num_sge += 1;
    }
    (request, elements)
}
