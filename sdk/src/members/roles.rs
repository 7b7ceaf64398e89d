//! Some of an array's members.

use std::ops::{BitAnd, BitOr, Sub};

/// A set of roles, which number an array's members from 0. It iterates in rising order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Roles(u32);

impl Roles {
    /// The most members that an array can have.
    pub const MOST: usize = 32;
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// The first `count` roles.
    #[inline]
    pub const fn all(count: usize) -> Self {
        Self(((1u64 << count) - 1) as u32)
    }

    /// One role.
    #[inline]
    pub const fn only(role: usize) -> Self {
        Self(1 << role)
    }

    /// Whether it has this role.
    #[inline]
    pub const fn contains(self, role: usize) -> bool {
        self.0 >> role & 1 == 1
    }

    /// How many roles it has.
    #[inline]
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether it has none.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The same set, less one role.
    #[inline]
    #[must_use]
    pub const fn without(self, role: usize) -> Self {
        Self(self.0 & !(1 << role))
    }

    /// Its lowest role.
    #[inline]
    pub const fn first(self) -> Option<usize> {
        if self.is_empty() { None } else { Some(self.0.trailing_zeros() as usize) }
    }

    /// Its roles, from the lowest.
    #[inline]
    pub fn iter(self) -> RolesIter {
        RolesIter(self)
    }

    /// The same members, after `role` has gone and those above it have moved down.
    pub(super) fn closing_gap(self, role: usize) -> Self {
        let below = Self::all(role).0;
        Self(self.0 & below | self.0 >> 1 & !below)
    }
}

/// See [`Roles::iter`].
#[derive(Clone, Debug)]
pub struct RolesIter(Roles);

impl Iterator for RolesIter {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.0.first().inspect(|&role| self.0 = self.0.without(role))
    }
}

impl IntoIterator for Roles {
    type Item = usize;
    type IntoIter = RolesIter;

    #[inline]
    fn into_iter(self) -> RolesIter {
        self.iter()
    }
}

impl FromIterator<usize> for Roles {
    fn from_iter<I: IntoIterator<Item = usize>>(roles: I) -> Self {
        roles.into_iter().fold(Self::NONE, |set, role| set | Self::only(role))
    }
}

macro_rules! operator {
    ($trait:ident, $method:ident, |$a:ident, $b:ident| $bits:expr) => {
        impl $trait for Roles {
            type Output = Self;

            #[inline]
            fn $method(self, other: Self) -> Self {
                let ($a, $b) = (self.0, other.0);
                Self($bits)
            }
        }
    };
}
operator!(BitAnd, bitand, |a, b| a & b);
operator!(BitOr, bitor, |a, b| a | b);
operator!(Sub, sub, |a, b| a & !b);
