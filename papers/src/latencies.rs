//! Every latency of a run, in microseconds.

#[derive(Clone, Default)]
pub struct Latencies(Vec<f64>);

impl FromIterator<f64> for Latencies {
    fn from_iter<I: IntoIterator<Item = f64>>(micros: I) -> Self {
        let mut sorted = Vec::from_iter(micros);
        sorted.sort_by(f64::total_cmp);
        Self(sorted)
    }
}

impl Latencies {
    /// Shortest first.
    pub fn values(&self) -> &[f64] {
        &self.0
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    /// The least latency that `percent` of the requests do not exceed.
    pub fn percentile(&self, percent: f64) -> f64 {
        // The small part undoes rounding, as of 99.9% of 1000.
        let rank = (percent / 100.0 * self.0.len() as f64 - 1e-6).ceil() as usize;
        self.0[rank.max(1) - 1]
    }
}

/// A latency for people, to about three digits.
pub fn micros(micros: f64) -> String {
    match micros {
        ..100.0 => format!("{micros:.1} µs"),
        ..1e3 => format!("{micros:.0} µs"),
        ..1e4 => format!("{:.2} ms", micros / 1e3),
        ..1e5 => format!("{:.1} ms", micros / 1e3),
        _ => format!("{:.0} ms", micros / 1e3),
    }
}

#[test]
fn percentiles_are_by_nearest_rank() {
    let latencies: Latencies = (1..=1000).rev().map(f64::from).collect();
    let found = [0.0, 50.0, 99.9, 99.99].map(|percent| latencies.percentile(percent));
    assert_eq!((found, latencies.mean()), ([1.0, 500.0, 999.0, 1000.0], 500.5));
}
