//! What the node does by itself: it proves that it is alive, names stores that hold I/O too long,
//! and tries again to open those that it could not.

use super::Node;
use super::changes::Changes;
use super::graph::Names;
use super::opening::Opening;
use crate::link::Glue;
use futures_util::future::join_all;
use leap_proto::link::Request;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const HEARTBEAT_PERIOD: Duration = Duration::from_secs(1);
/// Counted in short waits, so that a suspended machine does not look like a hang. It all ends
/// before the glue's patience does, since a loop that we stop ourselves names its store.
const HANG_WAITS: (u32, Duration) = (7, Duration::from_millis(500));
/// I/O is held too long if it waits through one whole period.
const OVERDUE_PERIOD: Duration = Duration::from_secs(2);
const RETRY_PERIOD: Duration = Duration::from_secs(1);

impl Node {
    /// Tells the glue each second that every loop turns, and aborts a loop that does not.
    pub(super) async fn heartbeat(&self, glue: &Glue) {
        // SAFETY: it only names the calling thread.
        let threads = self.on_every_core(async || unsafe { libc::pthread_self() } as usize).await;
        loop {
            let check = async |(core, &thread): (usize, &usize)| {
                let mut turn = std::pin::pin!(self.cores.run(core, async || ()));
                for _ in 0..HANG_WAITS.0 {
                    if timeout(HANG_WAITS.1, &mut turn).await.is_ok() {
                        return;
                    }
                }
                tracing::error!(core, "a loop has hung");
                // SAFETY: loops run until the process ends, so the thread's id is valid.
                unsafe { libc::pthread_kill(thread as libc::pthread_t, libc::SIGABRT) };
                turn.await;
            };
            join_all(threads.iter().enumerate().map(check)).await;
            glue.tell(&Request::Heartbeat);
            sleep(HEARTBEAT_PERIOD).await;
        }
    }

    pub(super) async fn report_overdue(&self) {
        loop {
            sleep(OVERDUE_PERIOD).await;
            let graph = self.graph();
            let stuck = self.lowest(&graph, &graph.names(), |it| it.counters().overdue()).await;
            for (name, open) in self.open.borrow_mut().iter_mut() {
                let was_stuck = std::mem::replace(&mut open.is_stuck, stuck.contains(name));
                let layer = || graph.get(name).map(ToString::to_string);
                if open.is_stuck && !was_stuck {
                    tracing::warn!(layer = layer(), "has held I/O for over {OVERDUE_PERIOD:?}");
                } else if was_stuck && !open.is_stuck {
                    tracing::info!(layer = layer(), "no longer holds I/O");
                }
            }
        }
    }

    pub(super) async fn retry_failed(&self) {
        loop {
            sleep(RETRY_PERIOD).await;
            if let Some(_turn) = self.turns.try_take() {
                self.retry().await;
            }
        }
    }

    /// No drive pauses for a try that fails: the layers above keep the stand-in meanwhile.
    async fn retry(&self) {
        let graph = self.graph();
        let select = |is_chosen: fn(&super::Opened) -> bool| -> Names {
            let open = self.open.borrow();
            open.iter().filter(|(_, it)| is_chosen(it)).map(|(name, _)| name.clone()).collect()
        };
        for layer in graph.among(&select(|open| open.failure.is_some())) {
            let Some(home) = self.opened(&layer.name).map(|open| open.home) else { continue };
            let stack = graph.and_below(layer.below.clone());
            if !stack.is_disjoint(&select(|open| open.is_recovering)) {
                continue;
            }
            let name = layer.name.clone();
            self.tell_every_core(move || drop(super::instances::remove(&name)));
            let patience = self.turns.patience(Duration::ZERO, Duration::MAX);
            match self.open_layer(&graph, layer, Opening::again(home, patience)).await {
                Err(error) => self.stand_in(layer, home, &error).await,
                Ok(()) => {
                    tracing::info!(layer = layer.to_string(), "has opened, and serves again");
                    let opened = Names::from([layer.name.clone()]);
                    self.commit_layers(&opened).await;
                    self.resume(&graph, &opened).await;
                    self.change_opened(&layer.name, |open| open.is_recovering = true);
                }
            }
        }
        let recovering = select(|open| open.is_recovering);
        let reopened = Names::from_iter(recovering.iter().flat_map(|name| graph.above(name)));
        if reopened.is_empty()
            || self.reconcile(&Changes { reopened, ..Changes::none(&graph) }).await.is_ok()
        {
            recovering
                .iter()
                .for_each(|it| self.change_opened(it, |open| open.is_recovering = false));
        }
        if self.attachments.borrow().len()
            < graph.manifest.drives.iter().map(|it| it.sockets().count()).sum()
        {
            // The restart has logged why.
            let _ = self.attach_wanted(&graph).await;
        }
        if self.lacks_ports.get() {
            let _ = self.restore_ports(&graph).await;
        }
    }
}
