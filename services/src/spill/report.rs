//! What operators are told.

use super::attach::Link;
use super::extents::Extents;
use leap_sdk::State;
use leap_sdk::prelude::*;

impl Extents {
    /// The bytes that the tiers have left, if that is a fifth of them at most, and too little for
    /// the rest of the drive.
    fn shortage(&self) -> Option<u64> {
        let (mut units, mut free, mut tiers) = (0, 0, 0);
        for tier in self.tiers() {
            let (left, is_refusing) = (tier.free(), tier.refused.get().is_some());
            units += tier.site.units - if is_refusing { left } else { 0 };
            (free, tiers) = (free + if is_refusing { 0 } else { left }, tiers + 1);
        }
        let can_run_out = units < self.size.div_ceil(self.layout.extent);
        (tiers == self.stores.len() && can_run_out && 5 * free <= units)
            .then(|| free * self.layout.extent)
    }

    pub fn warn_if_filling(&self) {
        let shortage = self.shortage();
        if let (false, Some(left)) = (self.has_warned.replace(shortage.is_some()), shortage) {
            tracing::warn!(store = self.context.name(), "its tiers have only {} left", Size(left));
        }
    }

    fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for (store, link) in self.stores.iter().zip(&*self.links.states.borrow()) {
            let name = store.name();
            let is_down = self.tiers().any(|it| it.site.store.name() == name && it.is_down.get());
            problems.push(match link {
                Link::Attached if !is_down => continue,
                Link::Attached | Link::Looking | Link::Unreachable(_) => {
                    format!("tier `{name}` is down")
                }
                Link::Unclaimed => format!("tier `{name}` is not used while another is missing"),
                Link::Refused(error) => error.to_string(),
            });
        }
        if self.missing_bytes() > 0 {
            problems.push(format!("{} cannot be reached", Size(self.missing_bytes())));
        }
        let shortage = self.shortage().map(Size);
        problems.extend(
            shortage.map(|left| format!("its tiers have only {left} left: trim, or add room")),
        );
        problems
    }

    pub fn status(&self, status: &mut Status) {
        let problems = self.problems();
        if !problems.is_empty() {
            status.report(State::Degraded, problems.join("; "));
        }
        let live = self.ledger.live.each_ref().map(|count| count.get() * self.layout.extent);
        let free: u64 = self.tiers().map(|tier| tier.free() * self.layout.extent).sum();
        let (used, [nearer, further]) = (live.iter().sum(), &self.mover.moved);
        status.used_bytes = Some(used);
        status.gauge("near_bytes", "Extents on the first tier.", live[0] as f64);
        status.gauge("far_bytes", "Extents on the other tiers.", (used - live[0]) as f64);
        status.gauge("free_bytes", "Room on the tiers that are attached.", free as f64);
        status.counter("promoted_bytes", "Extents that moved to a nearer tier.", nearer.get());
        status.counter("demoted_bytes", "Extents that moved to a further tier.", further.get());
        self.ledger.map.status(status);
    }
}
