//! Cutting up ranges of bytes, and telling those that hold nothing.

use std::ops::Range;

/// Cuts a range at every multiple of `unit`.
///
/// ```
/// assert!(leap_sdk::pieces(3..10, 4).eq([3..4, 4..8, 8..10]));
/// ```
pub fn pieces(mut range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> + Clone {
    std::iter::from_fn(move || {
        let start = range.start;
        range.start = (start - start % unit).saturating_add(unit).min(range.end);
        (start < range.end).then_some(start..range.start)
    })
}

/// Cuts a range into a part of a `unit`, whole units, and a part of one. Any may be empty.
///
/// ```
/// assert_eq!(leap_sdk::edges(3..10, 4), [3..4, 4..8, 8..10]);
/// assert_eq!(leap_sdk::edges(5..7, 4), [5..7, 7..7, 7..7]);
/// ```
#[inline]
pub fn edges(range: Range<u64>, unit: u64) -> [Range<u64>; 3] {
    let first = range.start.next_multiple_of(unit).min(range.end);
    let last = (range.end - range.end % unit).max(first);
    [range.start..first, first..last, last..range.end]
}

/// Whether every byte is 0. It stops soon after the first that is not.
///
/// ```
/// assert!(leap_sdk::is_zero(&[0; 5000]) && !leap_sdk::is_zero(&[0, 1]));
/// ```
#[inline]
pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROES: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROES.len()).all(|chunk| *chunk == ZEROES[..chunk.len()])
}
