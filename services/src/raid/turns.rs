//! TeaFA's windows: members take turns to collect garbage, so that a read can always go around them.

use super::Stripes;
use super::settings::GcTurns;
use crate::flash::commands::{Advice, Window};
use leap_sdk::members::Roles;
use leap_sdk::prelude::*;
use std::cell::Cell;
use std::time::Duration;

pub const LONGEST_TURN: Duration = Duration::from_secs(10);
/// A dynamic turn starts at the first, and grows by the second in each tick without trouble.
const FIRST_TURN: Duration = Duration::from_millis(500);
const GROWTH: Duration = Duration::from_millis(10);
const TICK: Duration = Duration::from_millis(50);
/// Static windows are set again this often, since clocks drift and a reopened drive forgets.
const REFRESH: Duration = Duration::from_secs(1);

/// Who takes turns, for as long as no member leaves or joins.
struct Rota {
    /// The first is the one whose window opened last.
    order: Vec<usize>,
    /// How many windows are open at once, which is how many members a read can do without.
    /// Each lasts that many turns.
    overlap: u32,
    turn: Duration,
    /// A shorter turn might not hold one collection.
    shortest: Duration,
}

impl Stripes {
    pub(super) async fn take_turns(&self) {
        loop {
            let generation = self.members.generation();
            let lasts = || self.members.generation() == generation && !self.is_closed.get();
            if let Some(rota) = self.rota().await {
                self.follow(rota, lasts).await;
            }
            self.end_turns().await;
            while lasts() || self.is_closed.get() {
                self.context.sleep(REFRESH).await;
            }
        }
    }

    /// Lets every member collect at any time again.
    pub(super) async fn end_turns(&self) {
        if self.turn.take().is_some() {
            self.set_windows(self.members.online().iter().map(|it| (it, Window::default()))).await;
        }
    }

    /// `None` if a read could go around all the members that take windows, or around none.
    async fn rota(&self) -> Option<Rota> {
        let online = self.members.online();
        let overlap = online.len().checked_sub(self.layout.data).filter(|&spare| spare > 0)?;
        // Between two of a member's windows lie the turns of all but `overlap` members.
        let turns = (online.len() - overlap + 1) as u32;
        let (mut takers, mut advised, mut shortest) = (Roles::NONE, LONGEST_TURN, Duration::ZERO);
        for role in online {
            let ask = self.members.command(role, Advice::ask(turns, None), Request::new());
            let Ok(advice) = ask.await.map(Advice::from) else { continue };
            takers = takers | Roles::only(role);
            advised = advised.min(Duration::from_micros(advice.window_micros.into()));
            shortest = shortest.max(Duration::from_micros(advice.collection_micros.into()));
        }
        let shortest = shortest.clamp(Duration::from_millis(1), LONGEST_TURN);
        let usual = if self.policy.gc_turns == GcTurns::Dynamic { FIRST_TURN } else { advised };
        let turn = self.policy.gc_window.unwrap_or(usual).max(shortest);
        let rota = Rota { order: takers.iter().collect(), overlap: overlap as u32, turn, shortest };
        (takers.len() > overlap).then_some(rota)
    }

    async fn follow(&self, mut rota: Rota, lasts: impl Fn() -> bool) {
        let is_dynamic = self.policy.gc_turns == GcTurns::Dynamic;
        let (mut began, mut troubles) = (self.context.now(), None);
        while lasts() {
            let now = self.context.now();
            self.turn.set(Some(rota.turn));
            let forced = self.set_windows(rota.windows(now - began)).await;
            self.context.sleep(if is_dynamic { TICK } else { REFRESH }).await;
            let now = self.context.now();
            while began + rota.turn <= now {
                began += rota.turn;
                rota.order.rotate_left(1);
            }
            let seen = Some([forced, self.clashes.get()]);
            if is_dynamic
                && std::mem::replace(&mut troubles, seen).is_some_and(|it| Some(it) != seen)
            {
                rota.turn = (rota.turn / 2).max(rota.shortest);
                if began + rota.turn <= now {
                    began = now;
                    rota.order.rotate_left(1);
                }
            } else if is_dynamic {
                rota.turn = (rota.turn + GROWTH).min(LONGEST_TURN);
            }
        }
    }

    /// Returns how many collections could not wait for a window so far.
    async fn set_windows(&self, windows: impl Iterator<Item = (usize, Window)>) -> u64 {
        let forced = Cell::new(0u64);
        let set = async |(role, window): (usize, Window)| {
            let count = self.members.command(role, window.set(), Request::new()).await?;
            forced.update(|sum| sum.wrapping_add(count));
            Result::<()>::Ok(())
        };
        // A member that misses its window is only slower.
        let _ = join_all(windows.map(set)).await;
        forced.get()
    }
}

impl Rota {
    /// Each member's windows, when the present turn has lasted for `elapsed`.
    fn windows(&self, elapsed: Duration) -> impl Iterator<Item = (usize, Window)> {
        let turn = self.turn.as_micros() as u32;
        let (length_micros, period_micros) = (turn * self.overlap, turn * self.order.len() as u32);
        self.order.iter().zip(0u32..).map(move |(&role, place)| {
            let opens = place * turn + period_micros - elapsed.as_micros() as u32;
            (role, Window { length_micros, period_micros, delay_micros: opens % period_micros })
        })
    }
}
