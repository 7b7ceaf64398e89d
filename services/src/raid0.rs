use leap_sdk::label::{self, Format, Labels};
use leap_sdk::prelude::*;
use std::ops::Range;

const FORMAT: Format = Format::new(Raid0::NAME, 1);
const DEFAULT_CHUNK: u64 = 128 << 10;

/// Stripes data over several stores, for speed and size. Losing any of them loses it all.
#[derive(Deserialize, JsonSchema)]
pub struct Raid0 {
    /// The members, in any order. Each gives as much space as the smallest.
    on: Vec<Store>,
    /// How much goes to one member before the next: a power of two from 4KiB to 1GiB. It is
    /// 128KiB by default, and fixed once the members are formatted.
    chunk: Option<Size>,
}

/// What the labels hold.
#[derive(Clone, Copy, serde::Serialize, Deserialize)]
struct Layout {
    chunk: u64,
    /// Where the first chunk lies on each member.
    start: u64,
}

impl Layout {
    fn size(&self, member_sizes: impl ExactSizeIterator<Item = u64>) -> u64 {
        let members = member_sizes.len() as u64;
        let each = member_sizes.min().unwrap_or(0).saturating_sub(self.start);
        (each - each % self.chunk).saturating_mul(members)
    }
}

impl Raid0 {
    fn new_layout(&self) -> Layout {
        let chunk = self.chunk.map_or(DEFAULT_CHUNK, |chunk| chunk.0);
        Layout { chunk, start: self.on.iter().map(label::reserved).fold(chunk, u64::max) }
    }

    /// Returns the layout, and for each role the place of its member in `on`.
    async fn assemble(&self, context: &Context) -> Setup<(Layout, Vec<usize>)> {
        let if_new = self.new_layout();
        for member in self.on.iter().filter(|member| member.planned_size().is_some()) {
            let geometry = member.geometry();
            if geometry.zones.is_some() || u64::from(geometry.block_size) > if_new.chunk {
                return Err(member.refusal("has zones, or blocks above a chunk").at("on"));
            }
        }
        let labels = Labels::open(context, FORMAT, &self.on, &if_new).await?;
        let layout: Layout = labels.label().payload()?;
        if self.chunk.is_some_and(|chunk| chunk.0 != layout.chunk) {
            let problem = format!("its members were formatted with {}", Size(layout.chunk));
            return Err(SetupError::in_key("chunk", problem).help("leave `chunk` out"));
        }
        self.on.iter().try_for_each(|member| check_size(member, layout))?;
        Ok((layout, labels.order().collect()))
    }
}

fn check_size(member: &Store, layout: Layout) -> Setup {
    let needed = layout.start + layout.chunk;
    if member.planned_size().is_some_and(|size| size < needed) {
        return Err(member.refusal(format!("is too small: it needs {}", Size(needed))).at("on"));
    }
    Ok(())
}

impl Service for Raid0 {
    const NAME: &str = "raid0";
    const PER_CORE: bool = true;
    type Drive = Stripes;

    fn plan(&self, plan: &mut Plan) -> Setup {
        let layout = self.new_layout();
        if self.on.is_empty() {
            return Err(SetupError::in_key("on", "an array needs at least one member"));
        }
        if !layout.chunk.is_power_of_two() || !(4 << 10..=1 << 30).contains(&layout.chunk) {
            return Err(SetupError::in_key("chunk", "it must be a power of two, 4KiB to 1GiB"));
        }
        self.on.iter().try_for_each(|member| check_size(member, layout))?;
        let sizes: Option<Vec<u64>> = self.on.iter().map(Store::planned_size).collect();
        plan.size = sizes.map(|sizes| layout.size(sizes.into_iter()));
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Stripes> {
        let (layout, order) = &*context.shared(async || self.assemble(&context).await).await?;
        let members = order.iter().map(|&place| self.on[place].clone()).collect();
        Ok(Stripes { members, layout: *layout })
    }
}

pub struct Stripes {
    members: Vec<Store>,
    layout: Layout,
}

impl Stripes {
    /// The member that holds a byte, and where.
    #[inline]
    fn locate(&self, offset: u64) -> (&Store, u64) {
        let (shift, count) = (self.layout.chunk.trailing_zeros(), self.members.len() as u64);
        let (chunk, within) = (offset >> shift, offset & (self.layout.chunk - 1));
        let place = self.layout.start + ((chunk / count) << shift) + within;
        (&self.members[(chunk % count) as usize], place)
    }

    /// Each member's part of a range, which is one run of its bytes.
    fn parts(&self, offset: u64, len: u64) -> impl Iterator<Item = (&Store, Range<u64>)> {
        let Layout { chunk, start } = self.layout;
        let stripe = chunk * self.members.len() as u64;
        let parts = self.members.iter().zip(0..).map(move |(member, role)| {
            let place = |at: u64| {
                start + at / stripe * chunk + (at % stripe).saturating_sub(role * chunk).min(chunk)
            };
            (member, place(offset)..place(offset + len))
        });
        parts.filter(|(_, part)| !part.is_empty())
    }
}

impl Drive for Stripes {
    fn geometry(&self) -> Geometry {
        let members = || self.members.iter().map(Store::geometry);
        let mut all = members().fold(*self.members[0].geometry(), Geometry::weakest);
        all.size = self.layout.size(members().map(|member| member.size));
        // Cutting requests here leaves each read and write with one member.
        let boundary = all.boundary.unwrap_or(u32::MAX).min(self.layout.chunk as u32);
        all.boundary = Some(boundary);
        all.atomic_size = all.atomic_size.min(boundary);
        all
    }

    fn read(&self, offset: u64, into: Sink, request: Request) -> impl Future<Output = Result> {
        let (member, place) = self.locate(offset);
        member.read(place, into, request)
    }

    fn write(&self, offset: u64, from: Source, request: Request) -> impl Future<Output = Result> {
        let (member, place) = self.locate(offset);
        member.write(place, from, request)
    }

    fn prefetch(&self, offset: u64) -> bool {
        let (member, place) = self.locate(offset);
        member.prefetch(place)
    }

    async fn flush(&self, request: Request) -> Result {
        join_all(self.members.iter().map(|member| member.flush(request))).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        let parts = self.parts(offset, len);
        join_all(parts.map(|(on, part)| on.discard(part.start, part.end - part.start, request)))
            .await
    }

    async fn write_zeroes(&self, offset: u64, len: u64, request: Request) -> Result {
        let parts = self.parts(offset, len);
        join_all(
            parts.map(|(on, part)| on.write_zeroes(part.start, part.end - part.start, request)),
        )
        .await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        for (member, part) in self.parts(offset, len) {
            if !member.is_blank(part.start, part.end - part.start).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
