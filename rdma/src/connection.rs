//! Messages, one-sided reads and writes, and keys, on one queue pair.

use crate::pair::{HEAD_BYTES, RECEIVE};
use crate::sys::*;
use crate::work::{Action, SendQueue, Work};
use crate::{Access, Completions, Device, Endpoint, Lent, QueuePair, Region, Remote};
use std::collections::{HashMap, VecDeque};
use std::ffi::CStr;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

/// How many completions are taken from the device at once.
const BATCH: usize = 32;
/// The flags of a message that invalidated a key. Soft-RoCE passes on the kernel's own bit for
/// that, which the library takes for one that only datagrams have. Missing it would be grave:
/// invalidating the key a second time crashes Linux 6.12.
const INVALIDATED: u32 = ibv_wc_flags::IBV_WC_WITH_INV.0 | ibv_wc_flags::IBV_WC_IP_CSUM_OK.0;

pub enum Event<'a, H> {
    Received(&'a [u8]),
    /// Neither the device nor the peer will touch this holder's memory again.
    Returned(H),
}

/// What makes a key work.
enum Opening {
    Window(*mut ibv_mw),
    /// A window whose key the peer has invalidated.
    Closed(*mut ibv_mw),
    Registration(Region),
}

/// Work is done in the order in which it is queued, from the next [`Connection::flush`].
/// `H` holds lent memory. After any error the connection is of no more use.
pub struct Connection<H> {
    /// First, so that the device has let go before any holder is dropped.
    pair: QueuePair,
    sends: SendQueue<H>,
    /// By key.
    exposed: HashMap<u32, (Opening, Lent<H>)>,
    /// Used in turn, so that a key comes round again as late as it can.
    free_windows: VecDeque<*mut ibv_mw>,
    returned: VecDeque<H>,
    /// Places in the inbox whose messages have been seen.
    emptied: Vec<usize>,
    batch: [ibv_wc; BATCH],
    unseen: Range<usize>,
}

impl<H> Connection<H> {
    pub fn new(pair: QueuePair) -> Self {
        let (exposed, returned, emptied, unseen) = Default::default();
        let (sends, free_windows) = (SendQueue::new(), pair.windows.iter().copied().collect());
        // SAFETY: a completion is all integers.
        let batch = unsafe { std::mem::zeroed() };
        Self { pair, sends, exposed, free_windows, returned, emptied, batch, unseen }
    }

    pub fn device(&self) -> &'static Device {
        self.pair.device
    }

    pub fn endpoint(&self) -> &Arc<Endpoint> {
        &self.pair.endpoint
    }

    pub fn completions(&self) -> &Arc<Completions> {
        &self.pair.completions
    }

    /// How many pieces of work have finished, and how many have not.
    pub fn progress(&self) -> (u64, usize) {
        (self.sends.finished, self.sends.works.len())
    }

    /// Whether any work has yet to be handed to the device.
    pub fn has_backlog(&self) -> bool {
        self.sends.works.len() > self.sends.posted
    }

    fn queue(&mut self, action: Action, data: Option<Lent<H>>) {
        let (span, holder) = data.map(|lent| (lent.span, lent.holder)).unzip();
        self.sends.works.push_back(Work { action, span, holder });
    }

    /// Sends `start`, of 64 bytes at most, and `rest` as one message. If the device can, the
    /// message also invalidates one of the peer's keys.
    pub fn send(&mut self, start: &[u8], rest: Option<Lent<H>>, invalidate: Option<u32>) {
        let (mut head, len) = ([0; HEAD_BYTES], start.len());
        head[..len].copy_from_slice(start);
        let invalidate = invalidate.filter(|_| self.device().can_invalidate());
        self.queue(Action::Send { head, len, invalidate }, rest);
    }

    /// Fills `into` from the peer's memory. This must be the end that [`crate::Shape::reads`].
    pub fn read(&mut self, from: Remote, into: Lent<H>) {
        self.queue(Action::Read(from), Some(into));
    }

    pub fn write(&mut self, into: Remote, from: Lent<H>) {
        self.queue(Action::Write(into), Some(from));
    }

    /// Makes a key for just these bytes, which a later message may carry. It works until it is
    /// withdrawn or the connection ends. Says too whether the peer can invalidate it.
    pub fn expose(&mut self, data: Lent<H>, access: Access) -> io::Result<(Remote, bool)> {
        let span = data.span.clone();
        let Some(window) = self.free_windows.pop_front() else {
            // SAFETY: the holder keeps the memory, and is dropped after the region.
            let region =
                unsafe { Region::open_to(self.device(), span.start, span.len, Some(access)) }?;
            let remote = region.remote(0);
            self.exposed.insert(remote.key, (Opening::Registration(region), data));
            return Ok((remote, false));
        };
        // SAFETY: the window is the pair's.
        let key = unsafe { ibv_inc_rkey((*window).rkey) };
        let remote = Remote { address: span.start.addr() as u64, key };
        let action = Action::Bind { window, key, access };
        self.sends.works.push_back(Work { action, span: Some(span), holder: None });
        self.exposed.insert(key, (Opening::Window(window), data));
        Ok((remote, true))
    }

    /// Stops a key from working, unless the peer has. Its holder is returned after that.
    pub fn withdraw(&mut self, key: u32) {
        let Some((opening, data)) = self.exposed.remove(&key) else { return };
        match opening {
            Opening::Window(window) => {
                return self.queue(Action::Invalidate { window, key }, Some(data));
            }
            Opening::Closed(window) => self.free_windows.push_back(window),
            Opening::Registration(region) => drop(region),
        }
        self.returned.push_back(data.holder);
    }

    /// Hands queued work to the device, as far as it has room. Says whether any went.
    #[inline]
    pub fn flush(&mut self) -> io::Result<bool> {
        // An answer lets the peer send again, so there must be a place for that first.
        self.emptied.drain(..).try_for_each(|place| self.pair.receive(place))?;
        self.sends.post(&self.pair)
    }

    /// The next thing that has happened, if any.
    #[inline]
    pub fn poll(&mut self) -> io::Result<Option<Event<'_, H>>> {
        loop {
            if let Some(holder) = self.returned.pop_front() {
                return Ok(Some(Event::Returned(holder)));
            } else if self.unseen.is_empty() {
                self.unseen = 0..self.pair.completions.take(&mut self.batch)?;
            }
            let Some(index) = self.unseen.next() else { return Ok(None) };
            let completion = self.batch[index];
            if completion.status != ibv_wc_status::IBV_WC_SUCCESS {
                return Err(failure(completion.status));
            } else if completion.wr_id & RECEIVE != 0 {
                return Ok(Some(Event::Received(self.message(&completion))));
            }
            while let Some(work) = self.sends.finish(completion.wr_id) {
                if let Action::Invalidate { window, .. } = work.action {
                    self.free_windows.push_back(window);
                }
                self.returned.extend(work.holder);
            }
        }
    }

    fn message(&mut self, completion: &ibv_wc) -> &[u8] {
        if completion.wc_flags & INVALIDATED != 0 {
            // SAFETY: both of the union's fields are a `u32`.
            let key = unsafe { completion.imm_data_invalidated_rkey_union.invalidated_rkey };
            if let Some((opening, _)) = self.exposed.get_mut(&key)
                && let Opening::Window(window) = *opening
            {
                *opening = Opening::Closed(window);
            }
        }
        let (place, most) = ((completion.wr_id & !RECEIVE) as usize, self.pair.shape.message_bytes);
        self.emptied.push(place);
        // A write with immediate data uses up a receive, and reports a length that is not in it.
        let is_message = completion.opcode == ibv_wc_opcode::IBV_WC_RECV;
        let len = if is_message { most.min(completion.byte_len as usize) } else { 0 };
        let start = self.pair.inbox.start_of(&(place * most..place * most + len));
        // SAFETY: the device has finished with this place, and only `flush` gives it back.
        unsafe { std::slice::from_raw_parts(start, len) }
    }

    /// Ends the connection now, and leaves the slow part, dropping the pair, to any thread.
    ///
    /// # Safety
    /// The second result holds what was lent. It must not be dropped until the pair has been.
    pub unsafe fn close(self) -> (QueuePair, impl Sized + use<H>) {
        self.pair.disconnect();
        // This drops the registrations, whose keys would work on other connections.
        let exposed = Vec::from_iter(self.exposed.into_values().map(|(_, data)| data));
        (self.pair, (self.sends, exposed))
    }
}

fn failure(status: ibv_wc_status::Type) -> io::Error {
    if status == ibv_wc_status::IBV_WC_WR_FLUSH_ERR {
        return io::Error::new(ErrorKind::ConnectionReset, "the connection was broken");
    }
    // SAFETY: the library is loaded, since it made the completion, and its texts are static.
    let text = unsafe { CStr::from_ptr(ibv_wc_status_str(status)) }.to_string_lossy();
    io::Error::new(ErrorKind::ConnectionAborted, format!("the RDMA device reports: {text}"))
}
