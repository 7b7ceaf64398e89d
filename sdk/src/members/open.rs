//! Finding the members, and giving them their seats.

use super::belief::believe;
use super::insist::Insistent;
use super::joining::{Holding, outage};
use super::record::{Header, Record, Seat, Slots, Witness};
use super::regions::Regions;
use super::roster::Roster;
use super::shape::Layout;
use super::{Candidate, Members, Roles, Set, Shape};
use crate::label::{self, Found, Label};
use crate::task::{Semaphore, Signal};
use crate::{Context, Geometry, RangeLock, Request, Setup, SetupError, State, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::{Cell, OnceCell};
use std::rc::Rc;

/// For each store of a shape, what it holds, or why it cannot be reached.
type Holdings = Vec<Setup<Holding>>;

impl Members {
    /// Opens the set, or formats it with the payload `if_new` if its stores are blank.
    ///
    /// A store that must not be a member is refused by name. With too few members the error is an
    /// outage, so that the node tries again.
    pub async fn open(context: &Context, shape: Shape, if_new: &impl Serialize) -> Setup<Self> {
        Self::open_if(context, shape, &serde_json::to_value(if_new)?, |_| Ok(())).await
    }

    /// [`Members::open`], unless `vet` refuses the payload. No member is changed before that.
    pub async fn open_if<P: Serialize + DeserializeOwned>(
        context: &Context,
        mut shape: Shape,
        if_new: &P,
        vet: impl FnOnce(P) -> Setup,
    ) -> Setup<Self> {
        shape.plan()?;
        let (direct, opened) = (Vec::from_iter(shape.stores().cloned()), Rc::new(OnceCell::new()));
        if shape.needed > 1 {
            for store in shape.on.iter_mut().chain(&mut shape.spares) {
                let insistent = Insistent { on: store.clone(), set: opened.clone() };
                *store = context.store(store.name(), insistent)?;
            }
        }
        let mut geometry = shape.geometry()?;
        let label =
            find_label(context, &shape, &shape.layout(serde_json::to_value(if_new)?)).await?;
        let layout: Layout = label.payload()?;
        vet(P::deserialize(&layout.array)?)?;
        if (layout.start == 0) != shape.metadata.is_some() {
            let problem = "an array's records cannot move between its members and a store apart";
            return Err(SetupError::in_key("metadata", problem));
        }
        let witness =
            context.record::<Witness>(Witness::KEY)?.filter(|it| it.origin == label.origin);
        let (record, slots) = match &shape.metadata {
            Some(store) => super::apart::record(context, &shape, store, &label, witness).await?,
            None => (believe(context, &shape, &label, witness).await?, Slots::default()),
        };
        (geometry.size, geometry.unwritten_zero) = (record.header.size, record.header.zeroed);
        geometry.discarded_zero &= record.header.zeroed || shape.metadata.is_some();
        let mut set = Set::new(context, &shape, label, geometry, record)?;
        set.metadata.iter().for_each(|apart| apart.free_slot.set(slots.free));
        set.stores.iter_mut().zip(direct).for_each(|(it, direct)| it.direct = direct);
        set.gather(&shape).await?;
        let set = Rc::new(set);
        opened.get_or_init(|| Rc::downgrade(&set));
        Ok(Self(set))
    }
}

/// Formats the stores if they are blank, and refuses those of other sets.
async fn find_label(context: &Context, shape: &Shape, if_new: &Layout) -> Setup<Label> {
    let mut stores = shape.metadata.clone().map_or(shape.on.clone(), |apart| vec![apart]);
    for spare in shape.spares.iter().filter(|_| shape.metadata.is_none()) {
        if context.must_format() {
            erase(spare).await?;
        } else if Label::find(spare, shape.format).await?.label().is_some() {
            stores.push(spare.clone());
        }
    }
    let found = label::survey(context, shape.format, &stores, if_new).await.map_err(|error| {
        let is_down = |store: &Store| store.status().state == State::Failed;
        SetupError { is_outage: stores.iter().any(is_down), ..error }
    })?;
    Ok(found.iter().find_map(Found::label).expect("a survey finds a label").clone())
}

pub async fn erase(store: &Store) -> Setup {
    store.discard(0, store.size(), Request::new()).await.map_err(|it| outage(store, it))?;
    label::wipe(store).await.map_err(|error| outage(store, error))
}

/// The record of a set that has just been formatted. `members` are in order of role.
pub fn first_record(
    context: &Context,
    shape: &Shape,
    layout: &Layout,
    members: &[&Store],
) -> Record {
    let size = members.iter().map(|store| layout.room(store.size())).min().unwrap_or(0);
    let block_size = shape.stores().map(|it| it.geometry().block_size).max().unwrap_or(512);
    let seat = |(store, role): (&&Store, u32)| Seat {
        member: Some(role),
        name: store.name().into(),
        in_service: true,
        ..Seat::default()
    };
    let header = Header {
        owner: context.name().into(),
        size: size - size % u64::from(block_size),
        zeroed: members.iter().all(|store| store.geometry().unwritten_zero),
        seats: members.iter().zip(0..).map(seat).collect(),
        quorum: shape.quorum,
        ..Header::default()
    };
    Record { regions: Regions::new(header.size, layout.unit), header }
}

pub fn list<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let names = Vec::from_iter(names.map(|name| format!("{name:?}")));
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

impl Set {
    fn new(
        context: &Context,
        shape: &Shape,
        label: Label,
        geometry: Geometry,
        mut record: Record,
    ) -> Setup<Self> {
        if shape.stores().count() > 2 * Roles::MOST {
            return Err(SetupError::in_key("spares", "an array takes 64 stores at most"));
        }
        // One that is missing now may have taken the next record.
        for seat in record.header.seats.iter_mut().filter(|seat| seat.in_service) {
            seat.offered += 1;
        }
        let candidate = |store| Candidate::new(store, context.now());
        let roster = Roster::new(record, shape.needed, geometry.volatile_cache);
        Ok(Self {
            was_dirty: !roster.is_synced,
            roster: roster.into(),
            places: Default::default(),
            stores: shape.stores().map(candidate).collect(),
            metadata: shape.metadata.as_ref().map(candidate),
            layout: label.payload()?,
            geometry,
            format: shape.format,
            label,
            lock: RangeLock::new(64 << 10),
            context: context.clone(),
            survivors: Cell::default(),
            recording: Semaphore::new(1),
            attempts: Cell::default(),
            last_record: Cell::default(),
            seating: Semaphore::new(1),
            array: Default::default(),
            work: Default::default(),
            changed: Signal::default(),
            repaired: Cell::default(),
        })
    }

    /// Seats the stores. Nothing is written to any until all have been vetted.
    async fn gather(&mut self, shape: &Shape) -> Setup {
        let mut holdings = Holdings::new();
        for candidate in &self.stores {
            let holding = match self.examine(&candidate.store).await {
                Err(error) if !error.is_outage => return Err(error),
                holding => holding,
            };
            match &holding {
                Ok(holding) => self.vet(candidate, holding)?,
                Err(error) => candidate.note(error),
            }
            if let Ok(Holding::Member(member, _)) = holding {
                candidate.member.set(Some(member));
            }
            holdings.push(holding);
        }
        let is_new = self.roster.get_mut().header.sequence == 0;
        self.fit_seats(shape, &holdings)?;
        self.seat_survivors(&holdings);
        for (_, candidate) in self.online_stores().filter(|_| is_new && self.metadata.is_none()) {
            self.empty(&candidate.store).await.map_err(|it| outage(&candidate.store, it))?;
        }
        // Those that return come first, since the others may be rebuilt from them.
        let mut waiting = Vec::from_iter(holdings.into_iter().enumerate());
        waiting
            .sort_by_key(|(_, it)| it.as_ref().ok().and_then(|it| self.intact_seat(it)).is_none());
        for (place, holding) in waiting {
            let candidate = &self.stores[place];
            if self.role_of(candidate).is_some() || self.is_barred(candidate) {
                continue;
            }
            // What it holds may have changed, if it is the same disk as one that was just claimed.
            let outcome = async {
                let holding = match holding? {
                    Holding::Nothing if self.metadata.is_none() => {
                        self.examine(&candidate.store).await?
                    }
                    holding => holding,
                };
                self.vet(candidate, &holding)?;
                self.admit(place, holding).await
            };
            match outcome.await {
                Err(error) if !error.is_outage => return Err(error),
                Err(error) => candidate.note(&error),
                Ok(()) => {}
            }
        }
        self.grow(shape);
        let header = &mut self.roster.get_mut().header;
        (header.owner, header.quorum) = (self.context.name().into(), shape.quorum);
        let recorded = self.settle().await;
        let roster = self.roster.borrow();
        if !roster.is_whole {
            let problem = format!("too few of its members are current: {}", self.troubles());
            return Err(SetupError::new(problem).outage());
        }
        // Without a quorum it still serves reads.
        match (recorded, &self.metadata) {
            (Err(error), Some(apart)) if roster.can_write() => Err(outage(&apart.store, error)),
            _ => Ok(()),
        }
    }

    fn online_stores(&self) -> impl Iterator<Item = (usize, &Candidate)> {
        let online = self.roster.borrow().online;
        online.iter().filter_map(|role| Some((role, self.member(role)?)))
    }

    /// Makes the seats as many as the stores in `on`, and pardons stores that have been replaced.
    fn fit_seats(&self, shape: &Shape, holdings: &Holdings) -> Setup {
        let roster = &mut *self.roster.borrow_mut();
        let is_unchanged = |name: &String| {
            let mut stores = self.stores.iter().zip(holdings);
            stores.any(|(it, holding)| {
                it.store.name() == name && !matches!(holding, Ok(Holding::Nothing))
            })
        };
        roster.header.barred.retain(is_unchanged);
        let (made, named) = (roster.header.seats.len(), shape.on.len());
        if made != named && !shape.is_elastic {
            let problem = format!("it has {made} members, and {named} are named");
            let help = "to replace a member, name a blank store in its place";
            return Err(SetupError::in_key("on", problem).help(help));
        }
        while roster.header.seats.len() > named {
            let is_named = |it: &Candidate| shape.on.iter().any(|on| on.name() == it.store.name());
            let worth = |&role: &usize| self.holder(&roster.header.seats[role]).map(is_named);
            let role = (0..roster.header.seats.len()).min_by_key(worth).expect("there are seats");
            if !roster.suffice(Roles::all(roster.header.seats.len()).without(role)) {
                let name = &roster.header.seats[role].name;
                let problem = format!("store {name:?} holds data that the other members lack");
                return Err(SetupError::new(problem).help("keep it until they have been rebuilt"));
            }
            roster.remove_seat(role);
        }
        while roster.header.seats.len() < named {
            roster.add_seat();
        }
        Ok(())
    }

    /// Those that were in service stay in, if they are here and intact.
    fn seat_survivors(&self, holdings: &Holdings) {
        let (expected, mut survivors) = (self.roster.borrow().online, Roles::NONE);
        for (place, holding) in holdings.iter().enumerate() {
            if let Ok(holding @ Holding::Member(member, slots)) = holding
                && let Some(role) = self.intact_seat(holding).filter(|&it| expected.contains(it))
                && !self.is_barred(&self.stores[place])
            {
                self.seat(role, place, *member, slots);
                survivors = survivors | Roles::only(role);
            }
        }
        self.survivors.set(survivors);
        let roster = &mut *self.roster.borrow_mut();
        roster.online = survivors;
        roster.advance();
    }

    /// Takes the room that the members have gained, once all are here and current.
    fn grow(&mut self, shape: &Shape) {
        let online = self.online_stores().map(|(_, member)| &member.store);
        let sizes = online.chain(&shape.on).map(|store| self.layout.room(store.size()));
        let size = sizes.min().unwrap_or(0);
        let (size, roster) =
            (size - size % u64::from(self.geometry.block_size), self.roster.get_mut());
        let is_well = roster.offline().is_empty() && roster.lacking.is_empty();
        if size > self.geometry.size && is_well && !self.geometry.read_only {
            let old_end = self.geometry.size - 1..self.geometry.size;
            roster.regions = roster.regions.grown(size, self.layout.unit);
            (roster.header.size, self.geometry.size) = (size, size);
            if !roster.header.zeroed {
                roster.doubt(&old_end);
            }
        }
    }
}
