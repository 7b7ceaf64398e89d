//! A reliable queue pair, with all that the device holds for it.

use crate::device::explain_shortage;
use crate::sys::{rdma_cm_event_type as kind, *};
use crate::{Block, Completions, Device, Endpoint, done, made};
use rustix::net::SocketAddrAny;
use std::io;
use std::net::SocketAddr;
use std::ptr::null_mut;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The most bytes at the start of a message that are copied rather than lent.
pub(crate) const HEAD_BYTES: usize = 64;
/// Marks the completion of a receive. The rest of its id is a place in the inbox.
pub(crate) const RECEIVE: u64 = 1 << 63;
/// The most retries after a lost packet. After "receiver not ready", this many means for ever.
const RETRIES: u8 = 7;

/// The sizes of one end's queues.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// How many messages can be on their way here.
    pub receives: usize,
    /// The longest of them. A longer one ends the connection.
    pub message_bytes: usize,
    /// How many pieces of work the device has at once. More wait their turn.
    pub sends: usize,
    /// How many keys can be out without a system call for each, if the device has windows.
    pub windows: usize,
    /// Whether this end reads the other's memory, rather than the reverse.
    pub reads: bool,
}

/// A connected pair, for [`crate::Connection::new`]. Dropping it blocks until the device is done.
pub struct QueuePair {
    pub(crate) raw: *mut ibv_qp,
    pub(crate) shape: Shape,
    /// How many reads may be out at once.
    pub(crate) reads: u8,
    pub(crate) windows: Vec<*mut ibv_mw>,
    pub(crate) inbox: Block,
    /// A head for each piece of work.
    pub(crate) outbox: Block,
    pub(crate) device: &'static Device,
    pub(crate) completions: Arc<Completions>,
    pub(crate) endpoint: Arc<Endpoint>,
}

// SAFETY: verbs may be called from any thread. Its blocks are never lent, so share nothing.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// Blocks until the peer has accepted, or fails with a [`crate::Rejection`] if it declines.
    pub fn connect(
        address: SocketAddr,
        shape: Shape,
        greeting: &[u8],
        timeout: Duration,
    ) -> io::Result<Self> {
        let (endpoint, deadline) = (Endpoint::new()?, Instant::now() + timeout);
        let (id, mut address) = (*endpoint.id(), SocketAddrAny::from(address));
        let step_ms = (timeout.as_millis() / 4).min(2000) as _;
        // SAFETY: the identifier is ours alone, and the address outlives the call.
        done(unsafe { rdma_resolve_addr(id, null_mut(), address.as_mut_ptr().cast(), step_ms) })?;
        endpoint.expect(kind::RDMA_CM_EVENT_ADDR_RESOLVED, deadline)?;
        // SAFETY: as above.
        done(unsafe { rdma_resolve_route(id, step_ms) })?;
        endpoint.expect(kind::RDMA_CM_EVENT_ROUTE_RESOLVED, deadline)?;
        let mut pair = Self::new(endpoint.into(), shape)?;
        // SAFETY: as above, and `greeting` outlives the call.
        done(unsafe { rdma_connect(id, &mut pair.parameters(greeting)) })?;
        let accepted = pair.endpoint.expect(kind::RDMA_CM_EVENT_ESTABLISHED, deadline)?;
        pair.reads = pair.reads.min(accepted.reads);
        Ok(pair)
    }

    /// Its receives are posted, so the peer may send as soon as it is connected.
    pub(crate) fn new(endpoint: Arc<Endpoint>, mut shape: Shape) -> io::Result<Self> {
        let device = endpoint.device()?;
        shape.sends = shape.sends.min(device.limits.max_qp_wr as usize);
        let inbox = Block::new(device, shape.receives * shape.message_bytes, None)?;
        let outbox = Block::new(device, shape.sends * HEAD_BYTES, None)?;
        let completions = Completions::new(device, shape.sends + shape.receives);
        let completions = Arc::new(completions.map_err(explain_shortage)?);
        let mut wanted = ibv_qp_init_attr {
            qp_context: null_mut(),
            send_cq: completions.queue,
            recv_cq: completions.queue,
            srq: null_mut(),
            cap: ibv_qp_cap {
                max_send_wr: shape.sends as u32,
                max_recv_wr: shape.receives as u32,
                max_send_sge: 2,
                max_recv_sge: 1,
                max_inline_data: 0,
            },
            qp_type: ibv_qp_type::IBV_QPT_RC,
            sq_sig_all: 0,
        };
        // SAFETY: the identifier is live. The pair holds it and the completion queue.
        let raw = unsafe {
            let id = endpoint.id();
            done(rdma_create_qp(*id, device.domain, &mut wanted)).map_err(explain_shortage)?;
            (**id).qp
        };
        let reads = if shape.reads { at_most_255(device.limits.max_qp_init_rd_atom) } else { 0 };
        // SAFETY: the domain is never freed.
        let window = |_| made(unsafe { ibv_alloc_mw(device.domain, ibv_mw_type::IBV_MW_TYPE_2) });
        let count = if device.has_windows() { shape.windows } else { 0 };
        // With too few, keys are made the slow way.
        let windows = (0..count).map(window).map_while(Result::ok).collect();
        let pair =
            Self { raw, shape, reads, windows, inbox, outbox, device, completions, endpoint };
        (0..shape.receives).try_for_each(|place| pair.receive(place))?;
        Ok(pair)
    }

    /// What to tell the peer. It points to `greeting`.
    pub(crate) fn parameters(&self, greeting: &[u8]) -> rdma_conn_param {
        let served = at_most_255(self.device.limits.max_qp_rd_atom);
        rdma_conn_param {
            private_data: greeting.as_ptr().cast(),
            private_data_len: greeting.len() as u8,
            responder_resources: if self.shape.reads { 0 } else { served },
            initiator_depth: self.reads,
            flow_control: 1,
            retry_count: RETRIES,
            rnr_retry_count: RETRIES,
            srq: 0,
            qp_num: 0,
        }
    }

    /// Gives a place in the inbox to the device.
    #[inline]
    pub(crate) fn receive(&self, place: usize) -> io::Result<()> {
        let start = place * self.shape.message_bytes;
        let mut element = self.inbox.element(start..start + self.shape.message_bytes);
        let (wr_id, sg_list) = (RECEIVE | place as u64, &raw mut element);
        let mut request = ibv_recv_wr { wr_id, next: null_mut(), sg_list, num_sge: 1 };
        // SAFETY: the inbox outlives the pair, and this place is not borrowed while it is posted.
        done(unsafe { ibv_post_recv(self.raw, &mut request, &mut null_mut()) })
    }

    /// Tells the peer, and stops the device from starting anything more for either end.
    pub(crate) fn disconnect(&self) {
        // SAFETY: the identifier is live.
        unsafe { rdma_disconnect(*self.endpoint.id()) };
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        self.disconnect();
        // SAFETY: these are ours. Windows go first, since a bound one holds the pair.
        unsafe {
            self.windows.iter().for_each(|&window| _ = ibv_dealloc_mw(window));
            rdma_destroy_qp(*self.endpoint.id());
        }
    }
}

fn at_most_255(limit: i32) -> u8 {
    limit.clamp(0, 255) as u8
}
