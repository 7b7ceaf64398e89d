//! Stores that come into service: members that return, replacements and spares.

use super::record::{self, Record, Seat, Slots};
use super::regions::Agreement;
use super::{Candidate, Roles, Set};
use crate::label::{self, Found, Label};
use crate::{Buffer, Error, Request, Result, Setup, SetupError, State, Store};
use std::time::Duration;

const WATCH_PERIOD: Duration = Duration::from_millis(250);
/// How long a member may be away before a spare takes its seat.
const GRACE: Duration = Duration::from_secs(5);

/// What a store turned out to hold.
#[expect(clippy::large_enum_variant, reason = "there is one for each store, while it is looked at")]
pub enum Holding {
    Nothing,
    /// A member's label, with this `role`.
    Member(u32, Slots),
}

/// Something that may pass by itself.
pub fn outage(store: &Store, error: Error) -> SetupError {
    let status = store.status();
    let reason = status.message.filter(|_| status.state == State::Failed);
    let problem = format!("cannot be used: {}", reason.unwrap_or_else(|| error.to_string()));
    store.refusal(problem).outage()
}

impl Candidate {
    /// Keeps an error that names this store as the reason why it is out.
    pub(super) fn note(&self, error: &SetupError) {
        let prefix = format!("store {:?} ", self.store.name());
        let reason = error.message.strip_prefix(&prefix).map(|rest| format!("it {rest}"));
        self.trouble.replace(Some(reason.unwrap_or_else(|| error.message.clone())));
    }
}

impl Set {
    pub(super) fn is_barred(&self, candidate: &Candidate) -> bool {
        self.roster.borrow().header.barred.iter().any(|name| name == candidate.store.name())
    }

    pub(super) fn seat_of(&self, member: u32) -> Option<usize> {
        self.roster.borrow().header.seats.iter().position(|seat| seat.member == Some(member))
    }

    /// The store that has a seat: by its label, or else by its name.
    pub(super) fn holder(&self, seat: &Seat) -> Option<&Candidate> {
        let has_label = |it: &&Candidate| seat.member.is_some() && it.member.get() == seat.member;
        let has_name = |it: &&Candidate| it.member.get().is_none() && it.store.name() == seat.name;
        self.stores.iter().find(has_label).or_else(|| self.stores.iter().find(has_name))
    }

    /// A seat that a store may take: its own, or else one whose member is gone for good.
    fn seat_for(&self, candidate: &Candidate) -> Option<usize> {
        let roster = self.roster.borrow();
        let holder = |role: usize| self.holder(&roster.header.seats[role]);
        let is_own = |&role: &usize| holder(role).is_some_and(|it| std::ptr::eq(it, candidate));
        let is_gone =
            |it: &Candidate| self.is_barred(it) || it.since.get() + GRACE <= self.context.now();
        let offline = || roster.offline().iter();
        (offline().find(is_own))
            .or_else(|| offline().find(|&role| holder(role).is_none()))
            .or_else(|| offline().find(|&role| holder(role).is_some_and(is_gone)))
    }

    /// Looks at a store, and changes nothing.
    pub(super) async fn examine(&self, store: &Store) -> Setup<Holding> {
        let unreachable = |error| outage(store, error);
        if store.status().state == State::Failed {
            return Err(unreachable(Error::Unavailable));
        }
        if self.metadata.is_some() {
            return self.examine_raw(store).await;
        }
        match Label::find(store, self.format).await? {
            Found::Blank => Ok(Holding::Nothing),
            Found::Unreachable(error) => Err(unreachable(error)),
            Found::Label(label) if label.origin != self.label.origin => {
                Err(store.refusal("is a member of another array"))
            }
            Found::Label(label) => {
                let slots = record::read(store, label.origin, self.layout.unit).await;
                Ok(Holding::Member(label.role, slots.map_err(unreachable)?))
            }
        }
    }

    /// A member with no label is known by its name, unless it has turned blank.
    async fn examine_raw(&self, store: &Store) -> Setup<Holding> {
        let contents = label::contents(store).await.map_err(|error| outage(store, error))?;
        let seats = self.roster.borrow().header.seats.clone();
        let role_of = |store: &Store| seats.iter().position(|seat| seat.name == store.name());
        let Some((role, member)) = role_of(store).and_then(|it| Some((it, seats[it].member?)))
        else {
            let help = "a new member must be blank; `leap format` erases it";
            let refuse = |contents| store.refusal(format_args!("holds {contents}")).help(help);
            return contents.map_or(Ok(Holding::Nothing), |contents| Err(refuse(contents)));
        };
        let others =
            Roles::from_iter((0..seats.len()).filter(|&it| seats[it].in_service)).without(role);
        let can_be_spared = self.roster.borrow().suffice(others);
        for Candidate { store: other, .. } in self.stores.iter().filter(|_| contents.is_none()) {
            let Some(its_role) = role_of(other).filter(|&it| others.contains(it)) else { continue };
            if !matches!(label::contents(other).await, Ok(Some(_))) {
                continue;
            }
            // It may be blank by rights, so the only copy of something is given up only on proof.
            let pair = Roles::only(role) | Roles::only(its_role);
            let differ =
                label::differ([store, other], |it| self.roster.borrow().must_agree(pair, it));
            if can_be_spared || differ.await.map_err(|error| outage(store, error))? {
                return Ok(Holding::Nothing);
            }
        }
        Ok(Holding::Member(member, Slots::default()))
    }

    /// The seat of a member that holds just what it did when it was last in service.
    pub(super) fn intact_seat(&self, holding: &Holding) -> Option<usize> {
        let Holding::Member(member, slots) = holding else { return None };
        let (role, roster) = (self.seat_of(*member)?, self.roster.borrow());
        let Seat { taken, offered, .. } = roster.header.seats[role];
        let sequence = slots.newest.as_ref().map_or(0, |record| record.header.sequence);
        (self.metadata.is_some() || (taken..=offered).contains(&sequence)).then_some(role)
    }

    /// Refuses a store that must not be written to.
    pub(super) fn vet(&self, candidate: &Candidate, holding: &Holding) -> Setup {
        let store = &candidate.store;
        self.layout.check_room(store, self.geometry.size)?;
        let Holding::Member(member, slots) = holding else { return Ok(()) };
        let is_twin = |other: &&Candidate| {
            other.member.get() == Some(*member) && !std::ptr::eq(*other, candidate)
        };
        if let Some(twin) = self.stores.iter().find(is_twin) {
            let twin = twin.store.name();
            return Err(
                store.refusal(format_args!("is the same disk as store {twin:?}, or a copy"))
            );
        }
        let owner = slots.newest.as_ref().map(|record| &record.header.owner);
        match owner.filter(|&owner| *owner != self.roster.borrow().header.owner) {
            Some(owner) if self.intact_seat(holding).is_none() => {
                let problem = format_args!("has been in use in {owner:?}, a copy of this array");
                Err(store.refusal(problem).help("`leap format` erases it"))
            }
            _ => Ok(()),
        }
    }

    /// Notes which store has a seat, and what its own record says.
    pub(super) fn seat(&self, role: usize, place: usize, member: u32, slots: &Slots) {
        let (candidate, roster) = (&self.stores[place], &mut *self.roster.borrow_mut());
        let (own, taken) = (slots.newest.as_ref(), roster.header.seats[role].taken);
        let sequence = own.map_or(0, |record| record.header.sequence);
        // It may have begun writes under a record that only it took.
        if let Some(Record { regions, .. }) = own.filter(|_| sequence > taken) {
            for (index, region) in regions.all.iter().enumerate() {
                let range = regions.range(index);
                if region.agreement != Agreement::Synced && range.start < roster.regions.size {
                    roster.doubt(&(range.start..range.end.min(roster.regions.size)));
                }
            }
        }
        let header = &mut roster.header;
        header.sequence = header.sequence.max(sequence);
        header.generation = header.generation.max(own.map_or(0, |it| it.header.generation));
        let seat = &mut header.seats[role];
        (seat.member, seat.name) = (Some(member), candidate.store.name().into());
        (seat.taken, seat.offered) = (sequence, sequence);
        self.places[role].set(place as u8);
        candidate.member.set(Some(member));
        candidate.free_slot.set(slots.free);
        candidate.read_errors_in_a_row.set(0);
        candidate.trouble.take();
    }

    /// Brings a store that has been vetted into service, if there is a seat for it.
    pub(super) async fn admit(&self, place: usize, holding: Holding) -> Setup {
        let (candidate, intact) = (&self.stores[place], self.intact_seat(&holding));
        let (store, array) = (&candidate.store, self.context.name());
        candidate.member.set(if let Holding::Member(it, _) = holding { Some(it) } else { None });
        if let (Some(role), Holding::Member(member, slots)) = (intact, &holding) {
            self.seat(role, place, *member, slots);
            self.roster.borrow_mut().rejoin(role);
            tracing::info!(store = array, member = store.name(), "a member has returned");
            return Ok(());
        }
        let Some(role) = self.seat_for(candidate).filter(|_| !self.geometry.read_only) else {
            candidate.trouble.take();
            return Ok(());
        };
        let check_sources = || {
            let problem = "holds nothing of use, and too few members are here to rebuild it";
            let error = || store.refusal(problem).outage();
            self.roster.borrow().is_whole.then_some(()).ok_or_else(error)
        };
        check_sources()?;
        let (was_blank, geometry) = (matches!(holding, Holding::Nothing), store.geometry());
        let (member, slots) = self.claim(store, holding).await.map_err(|it| outage(store, it))?;
        check_sources()?;
        self.seat(role, place, member, &slots);
        let holds_zeroes = geometry.unwritten_zero && (was_blank || geometry.discarded_zero);
        self.roster.borrow_mut().renew(role, holds_zeroes);
        tracing::info!(store = array, member = store.name(), "a member is being rebuilt");
        Ok(())
    }

    /// Makes a store a member that no record knows, so that a crash leaves it a mere candidate.
    async fn claim(&self, store: &Store, holding: Holding) -> Result<(u32, Slots)> {
        let mut label = self.label.clone();
        label.role = self.context.random() as u32 | 1 << 31;
        if self.metadata.is_none() {
            label.write(store).await?;
        }
        self.empty(store).await?;
        let slots = if let Holding::Member(_, slots) = holding { slots } else { Slots::default() };
        Ok((label.role, slots))
    }

    /// A store passes for blank by samples, but regions that are never written must be alike.
    pub(super) async fn empty(&self, store: &Store) -> Result {
        if store.geometry().discarded_zero {
            store.discard(self.layout.start, self.geometry.size, Request::new()).await?;
        }
        store.flush(Request::new()).await
    }

    /// Notices that a member has failed while nobody asks it anything, and that it is back.
    pub(super) async fn watch(&self, place: usize) {
        let candidate = &self.stores[place];
        loop {
            self.context.sleep(WATCH_PERIOD).await;
            // So that a member that was slow once is tried again.
            candidate.read_nanos.update(|nanos| nanos / 2);
            let rested =
                candidate.since.get() + WATCH_PERIOD * (1 << candidate.relapses.get().min(5));
            if self.role_of(candidate).is_some() {
                let status = candidate.store.status();
                if status.state == State::Failed {
                    self.expel(candidate, status.message.unwrap_or("it has failed".into()));
                }
            } else if !self.is_barred(candidate)
                && rested <= self.context.now()
                && self.seat_for(candidate).is_some()
                && let Err(error) = self.try_again(place).await
            {
                candidate.note(&error);
            }
        }
    }

    async fn try_again(&self, place: usize) -> Setup {
        let candidate = &self.stores[place];
        // A request that it still holds could land on whatever is done to it now.
        if candidate.load.get() > 0 {
            return Ok(());
        }
        // The first look holds nothing up, in case the store is slow to answer.
        self.examine(&candidate.store).await?;
        let (_busy, _turn) = (self.enter().await, self.seating.acquire(1).await);
        let holding = self.examine(&candidate.store).await?;
        self.vet(candidate, &holding)?;
        if matches!(holding, Holding::Member(..)) {
            self.try_writing(&candidate.store).await.map_err(|it| outage(&candidate.store, it))?;
        }
        if !self.is_barred(candidate) {
            self.admit(place, holding).await?;
            candidate.since.set(self.context.now());
            let _ = self.settle().await;
        }
        Ok(())
    }

    /// Writes a block back as it is, and makes durable whatever the store was left holding.
    async fn try_writing(&self, store: &Store) -> Result {
        let mut block = Buffer::zeroed(store.geometry().block_size as usize);
        let offset = if self.metadata.is_some() { 0 } else { record::SCRATCH };
        store.read(offset, block.sink(), Request::new()).await?;
        store.write(offset, block.source(), Request::new()).await?;
        store.flush(Request::new()).await
    }
}
