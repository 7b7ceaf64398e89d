//! Who may use a store: one user, users of separate parts, or the drives of a store that exports.

use super::problem::Fault;
use super::stores::Draft;
use super::{DriveSpec, StoreSpec};
use leap_sdk::Claim;
use std::collections::HashMap;

enum User<'a> {
    Store(&'a Draft, &'a StoreSpec),
    Drive(&'a DriveSpec),
}

impl User<'_> {
    fn describe(&self) -> String {
        match self {
            Self::Store(_, store) => match store.name.split_once('/') {
                Some((drive, _)) => format!("drive `{drive}`"),
                None => format!("store `{}`", store.name),
            },
            Self::Drive(drive) => format!("drive `{}`", drive.name),
        }
    }

    fn takes_export_of(&self, used: &str) -> bool {
        match self {
            Self::Store(_, store) => store.on_export_of.is_some() && store.keys["on"] == used,
            Self::Drive(drive) => drive.exported,
        }
    }

    fn claim_on(&self, used: &str) -> Option<&Claim> {
        match self {
            Self::Store(_, store) if store.keys["on"] == used => store.plan.claim.as_ref(),
            _ => None,
        }
    }

    fn fault(&self, used: &str, message: String) -> Fault {
        match self {
            Self::Store(draft, _) => draft.place_of(used).fault(message),
            Self::Drive(drive) => drive.place().join("on").fault(message),
        }
    }
}

/// `drafts` and `stores` are the same stores in the same order.
pub(super) fn check(
    drafts: &[Draft],
    stores: &[StoreSpec],
    drives: &[DriveSpec],
) -> Result<(), Fault> {
    let mut users: HashMap<&str, Vec<User>> = HashMap::new();
    for (draft, store) in drafts.iter().zip(stores) {
        for below in &store.below {
            users.entry(below).or_default().push(User::Store(draft, store));
        }
    }
    for drive in drives.iter().filter(|drive| drive.chain.is_empty()) {
        users.entry(&drive.on).or_default().push(User::Drive(drive));
    }
    for store in stores {
        let users = users.remove(store.name.as_str()).unwrap_or_default();
        let mut others = users.iter().filter(|user| !user.takes_export_of(&store.name));
        if let Some(user) = others.next().filter(|_| store.plan.only_exports) {
            let message =
                format!("only drives can stand on the {} `{}`", store.type_name, store.name);
            return Err(user.fault(&store.name, message).help("put this in a drive's `chain`"));
        }
        if !users.iter().all(|user| user.takes_export_of(&store.name)) {
            refuse_second_user(&store.name, &users)?;
            refuse_overlap(&store.name, &users)?;
        }
    }
    Ok(())
}

fn refuse_second_user(used: &str, users: &[User]) -> Result<(), Fault> {
    let unit = |user: &User| {
        user.claim_on(used).filter(|_| !user.takes_export_of(used)).map(|claim| claim.unit)
    };
    let [first, others @ ..] = users else { return Ok(()) };
    let clashes = |user: &&User| unit(user).is_none() || unit(user) != unit(first);
    let Some(second) = others.iter().find(clashes) else { return Ok(()) };
    if first.describe() == second.describe() {
        return Err(second
            .fault(used, format!("store `{used}` is named twice"))
            .help("name it once"));
    }
    let message =
        format!("store `{used}` has two users: {} and {}", first.describe(), second.describe());
    let help = "they would overwrite each other: give each its own store, slice or pool volume";
    Err(second.fault(used, message).help(help))
}

fn refuse_overlap(used: &str, users: &[User]) -> Result<(), Fault> {
    let mut parts = Vec::new();
    for user in users {
        let Some(Claim { unit, ranges }) = user.claim_on(used) else { continue };
        parts.extend(ranges.iter().filter(|it| !it.is_empty()).map(|range| (range, unit, user)));
    }
    parts.sort_by_key(|(range, ..)| range.start);
    for ((lower, unit, first), (upper, _, second)) in parts.iter().zip(parts.iter().skip(1)) {
        if let (true, User::Store(draft, _)) = (upper.start < lower.end, second) {
            let (start, last) = (upper.start, upper.end.min(lower.end) - 1);
            let (first, second) = (first.describe(), second.describe());
            let message =
                format!("{second} overlaps {first} in {unit} {start} to {last} of `{used}`");
            let help = format!("the part that {first} takes ends before {}", lower.end);
            return Err(draft.place.fault(message).help(help));
        }
    }
    Ok(())
}
