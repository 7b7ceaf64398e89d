//! The command by which a member of an `afa` works out its own parity, and a filter that takes it.

use crate::erasure::{Code, MOST_PARITIES, MOST_SHARDS};
use leap_sdk::prelude::*;
use leap_sdk::{Command, Data};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};

pub const CONVERT: [u8; 4] = *b"CONV";
const BLOCK: u64 = 4096;
pub const LARGEST_CHUNK: u64 = 1 << 20;
pub const LARGEST_STRIPE: u64 = 2 << 20;

/// Stores parity number `index` of the `count` chunks at `source`, durably. The source stays as it
/// is, so the command can be run twice.
#[derive(Clone, Copy)]
pub struct Conversion {
    pub source: u64,
    pub destination: u64,
    pub chunk: u64,
    pub count: usize,
    pub index: usize,
}

impl Conversion {
    pub fn command(&self) -> Command {
        let first = (self.source / BLOCK) | (self.count as u64) << 56;
        let second = (self.destination / BLOCK) | (self.index as u64) << 52;
        Command::new(CONVERT, [first, second | u64::from(self.chunk.ilog2()) << 56], Data::None)
    }

    /// What a command asks of a drive of that size.
    fn check([first, second]: [u64; 2], size: u64) -> Result<Self> {
        let [source, destination] = [first, second].map(|word| (word % (1 << 52)) * BLOCK);
        let (count, index, shift) = (first >> 56, second >> 52 & 15, second >> 56);
        let chunk =
            1u64.checked_shl(shift as u32).filter(|it| (BLOCK..=LARGEST_CHUNK).contains(it));
        let chunk = chunk.ok_or(Error::Invalid)?;
        let is_code =
            count > 0 && index < MOST_PARITIES as u64 && count + index < MOST_SHARDS as u64;
        if !is_code || count * chunk > LARGEST_STRIPE || first >> 52 & 15 != 0 {
            return Err(Error::Invalid);
        }
        let end = |start: u64, len| start.checked_add(len).filter(|&end| end <= size);
        let ends = end(source, count * chunk).zip(end(destination, chunk));
        let (source_end, destination_end) = ends.ok_or(Error::OutOfRange)?;
        if source < destination_end && destination < source_end {
            return Err(Error::Invalid);
        }
        Ok(Self { source, destination, chunk, count: count as usize, index: index as usize })
    }
}

/// Carries out conversions for a drive.
pub struct Converter {
    /// By the numbers of data chunks and of parities.
    codes: RefCell<FxHashMap<(usize, usize), Code>>,
    conversions: Cell<u64>,
    context: Context,
}

impl Converter {
    pub fn new(context: &Context) -> Self {
        Self { codes: RefCell::default(), conversions: 0.into(), context: context.clone() }
    }

    pub async fn run(
        &self,
        arguments: [u64; 2],
        size: u64,
        read: impl AsyncFn(u64, Sink, Request) -> Result,
        write: impl AsyncFn(u64, Source, Request) -> Result,
        mut request: Request,
    ) -> Result<u64> {
        let Conversion { source, destination, chunk, count, index } =
            Conversion::check(arguments, size)?;
        let len = chunk as usize;
        let mut data = self.context.buffer(count * len).await;
        request.fail_fast = false;
        let all = data.sink();
        let fetch = |at: usize| read(source + at as u64, all.slice(at..at + len), request);
        join_all((0..count * len).step_by(len).map(fetch)).await?;
        drop(all);
        let mut parity = Buffer::new(len);
        let shards = smallvec::SmallVec::<[_; MOST_SHARDS]>::from_iter(data.chunks(len));
        (self.codes.borrow_mut().entry((count, index + 1)))
            .or_insert_with(|| Code::new(count, index + 1))
            .encode_last(&shards, &mut parity);
        write(destination, parity.source(), request.with_fua(true)).await?;
        self.conversions.update(|count| count + 1);
        Ok(0)
    }

    pub fn status(&self, status: &mut Status) {
        let help = "Chunks of parity that it worked out for an array.";
        status.counter("conversions", help, self.conversions.get());
    }
}

/// On the node of an `afa`'s member: works out that member's parity, which spares the network.
#[derive(Deserialize, JsonSchema)]
pub struct Parity {
    /// The store that holds the member's data.
    on: Store,
}

pub struct Converting {
    on: Store,
    converter: Converter,
}

impl Service for Parity {
    const NAME: &str = "parity";
    const PER_CORE: bool = true;
    type Drive = Converting;

    async fn open(self, context: Context) -> Setup<Converting> {
        Ok(Converting { on: self.on, converter: Converter::new(&context) })
    }
}

impl Filter for Converting {
    fn below(&self) -> &Store {
        &self.on
    }

    async fn command(&self, command: Command, request: Request) -> Result<u64> {
        if command.code != CONVERT || self.on.geometry().zones.is_some() {
            return self.on.command(command, request).await;
        }
        let read = async |offset, into, request| self.on.read(offset, into, request).await;
        let write = async |offset, from, request| self.on.write(offset, from, request).await;
        self.converter.run(command.arguments, self.on.size(), read, write, request).await
    }

    fn status(&self, status: &mut Status) {
        self.converter.status(status);
    }
}
