use leap_sdk::prelude::*;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// Tasks on each core.
const DEPTH: u64 = 16;

/// A filter that makes its own load inside every loop: random writes of 4 KiB.
#[derive(Deserialize, JsonSchema)]
pub struct Hammer {
    on: Store,
    /// How many each core times, after a quarter as many to warm up.
    writes: u64,
    /// Reads after each write, and panics at wrong data.
    #[serde(default)]
    verify: bool,
}

pub struct Hammering {
    settings: Rc<Hammer>,
    /// 0 until this core has finished.
    rate: Rc<Cell<f64>>,
}

impl Hammer {
    /// A writer owns every `writers`th block, and shares block 0 with the others.
    async fn write(&self, context: &Context, writer: u64, writers: u64, count: u64) -> Result {
        let (blocks, mut random, mut data) =
            (self.on.size() / 4096, context.random() | 1, Buffer::zeroed(4096));
        let stamp = |block: u64, edition: u64| {
            (u128::from(edition) << 64 | u128::from(block)).to_le_bytes()
        };
        for turn in 0..count {
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let own = 1 + (random >> 24) % (blocks / writers - 1) * writers + writer;
            let block = if self.verify && turn % 8 == 0 { 0 } else { own };
            if self.verify {
                data.as_chunks_mut().0.fill(stamp(block, random));
            }
            self.on.write(block * 4096, data.source(), Request::new()).await?;
            // The other cores' blocks may be on the move.
            for other in [block, (random >> 32) % blocks].into_iter().filter(|_| self.verify) {
                self.on.read(other * 4096, data.sink(), Request::new()).await?;
                let (first, is_own) = (data.as_chunks::<16>().0[0], other == block && block != 0);
                assert!(data.chunks(16).all(|part| part == first), "block {other} is torn");
                let is_some_write = first == [0; 16] || first[..8] == other.to_le_bytes();
                assert!(
                    if is_own { first == stamp(block, random) } else { is_some_write },
                    "block {other} is wrong"
                );
            }
            if turn % 4 == 0 {
                context.yield_now().await;
            }
        }
        Ok(())
    }
}

impl Service for Hammer {
    const NAME: &str = "hammer";
    const PER_CORE: bool = true;
    type Drive = Hammering;

    async fn open(self, context: Context) -> Setup<Hammering> {
        let opened = context.shared(async || Ok(AtomicU64::new(0))).await?;
        let (core, cores) = (opened.fetch_add(1, SeqCst), context.instances() as u64);
        let drive = Hammering { settings: self.into(), rate: Rc::default() };
        let (hammer, rate, own) = (drive.settings.clone(), drive.rate.clone(), context.clone());
        context.spawn(async move {
            while opened.load(SeqCst) < cores {
                own.sleep(Duration::from_millis(1)).await;
            }
            let mut start = own.now();
            for count in [hammer.writes / 4, hammer.writes] {
                start = own.now();
                let task =
                    |task| hammer.write(&own, core * DEPTH + task, cores * DEPTH, count / DEPTH);
                join_all((0..DEPTH).map(task)).await.expect("requests succeed");
            }
            rate.set(hammer.writes as f64 / (own.now() - start).as_secs_f64());
        });
        Ok(drive)
    }
}

impl Filter for Hammering {
    fn below(&self) -> &Store {
        &self.settings.on
    }

    fn status(&self, status: &mut Status) {
        status.gauge("writes_per_second", "The rate of the timed writes.", self.rate.get());
        status.gauge(
            "busy_cores",
            "Those that have yet to finish.",
            (self.rate.get() == 0.0).into(),
        );
    }
}
