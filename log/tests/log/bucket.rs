//! A bucket in virtual time. Calls overtake each other, fail, lose their answers and land late.

use bytes::Bytes;
use leap_log::objects::{self, Bucket, Call, Fault, Objects, Reply, Settings};
use leap_sdk::prelude::*;
use leap_sdk::{ServiceType, Time};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::time::Duration;

pub const TYPES: &[ServiceType] = &[ServiceType::of::<Simulated>()];
const PAGE: usize = 7;

#[derive(Default)]
pub struct World {
    pub objects: BTreeMap<String, Bytes>,
    /// The store `s` cannot reach it.
    pub is_cut_off: bool,
    pub is_full: bool,
    pub ignores_conditions: bool,
    pub error_rate: f64,
    /// Calls that were given up on, and when they land.
    ghosts: Vec<(Time, Call)>,
    random: fastrand::Rng,
}

thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
}

pub fn with<T>(action: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(action)
}

pub fn reset(seed: u64) {
    with(|world| *world = World { random: fastrand::Rng::with_seed(seed), ..World::default() });
}

/// The bytes of all objects but the root.
pub fn segment_bytes() -> u64 {
    let segments = |world: &mut World| {
        world
            .objects
            .iter()
            .filter(|it| it.0.starts_with("segment"))
            .map(|it| it.1.len() as u64)
            .sum()
    };
    with(segments)
}

/// As in S3, it follows from the bytes.
fn version(bytes: &Bytes) -> String {
    format!("{:x}", std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, bytes))
}

impl World {
    fn apply(&mut self, call: Call) -> Result<Reply, Fault> {
        let mut reply = Reply::default();
        match call {
            Call::Get(name, range) => {
                let bytes = self.objects.get(&name).ok_or(Fault::Missing)?;
                reply.tag = range.is_none().then(|| version(bytes));
                let range = range.map_or(0..bytes.len(), |it| it.start as usize..it.end as usize);
                reply.bytes = bytes.slice_ref(bytes.get(range).ok_or(Fault::Missing)?);
            }
            Call::Put(..) if self.is_full => return Err(Fault::Full),
            Call::Put(name, bytes) => {
                let old = self.objects.insert(name.clone(), bytes.clone());
                assert!(old.is_none_or(|old| old == bytes), "{name} was changed");
            }
            Call::Swap(name, bytes, old) => {
                if self.objects.get(&name).map(version) != old && !self.ignores_conditions {
                    return Err(Fault::Conflict);
                }
                reply.tag = Some(version(&bytes));
                self.objects.insert(name, bytes);
            }
            Call::Delete(names) => names.iter().for_each(|name| drop(self.objects.remove(name))),
            Call::List(after) => {
                let names = self.objects.keys().filter(|&name| Some(name) > after.as_ref());
                reply.names = names.take(PAGE).cloned().collect();
                reply.tag = reply.names.get(PAGE - 1).cloned();
            }
        }
        Ok(reply)
    }
}

/// A call on its way. If it is dropped, it may land all the same.
struct Flight(Option<Call>, Time);

impl Drop for Flight {
    fn drop(&mut self) {
        let haunt = |call| {
            with(|world| {
                let delay = Duration::from_millis(1 << world.random.u32(..14));
                world.ghosts.push((self.1 + delay, call));
            })
        };
        self.0.take().into_iter().for_each(haunt);
    }
}

struct Client(Context);

impl Client {
    async fn travel(&self) -> Result<(), Fault> {
        let micros = with(|world| world.random.u64(..1 << 13) >> world.random.u32(..4));
        self.0.sleep(Duration::from_micros(micros)).await;
        let fails = with(|world| world.random.f64() < world.error_rate);
        if fails { Err(Fault::Passing("the connection was lost".into())) } else { Ok(()) }
    }
}

impl Bucket for Client {
    fn call(&self, call: Call) -> Pin<Box<dyn Future<Output = Result<Reply, Fault>> + '_>> {
        Box::pin(async move {
            if self.0.name() == "s" && with(|world| world.is_cut_off) {
                return Err(Fault::Passing("no route".into()));
            }
            let mut flight = Flight(Some(call), self.0.now());
            self.travel().await?;
            let call = flight.0.take().unwrap();
            let outcome = with(|world| {
                let due = world.ghosts.extract_if(.., |ghost| ghost.0 <= self.0.now());
                Vec::from_iter(due).into_iter().for_each(|(_, ghost)| drop(world.apply(ghost)));
                world.apply(call)
            });
            self.travel().await.and(outcome)
        })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Simulated {
    size: Size,
    cache_size: Option<Size>,
}

impl Service for Simulated {
    const NAME: &str = "simulated";
    type Drive = leap_log::Log<Objects>;

    async fn open(self, context: Context) -> Setup<Self::Drive> {
        let settings = Settings {
            place: "here".into(),
            size: self.size.0,
            timeout: Duration::from_secs(20),
            lease: Duration::from_secs(15),
            cache_bytes: self.cache_size.map_or(1 << 20, |size| size.0),
            segment_bytes: crate::SEGMENT,
        };
        objects::open(&context, Box::new(Client(context.clone())), settings).await
    }
}
