//! Telling a blank store from one that holds something, and making it blank again.

use super::copies::{places, read};
use crate::{Error, Request, Result, Store, ZoneAction, is_zero, pieces};
use std::ops::Range;

/// Every known format keeps something within this distance of one end.
const END_BYTES: u64 = 1 << 20;
const SAMPLES: u64 = 32;
const SAMPLE_BYTES: u64 = 64 << 10;

const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"KDMV", "a VMDK image"),
    (0, b"vhdxfile", "a VHDX image"),
    (0, b"conectix", "a VHD image"),
    (0x40, b"\x7f\x10\xda\xbe", "a VDI image"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"XFSB", "an XFS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (0x52, b"FAT32   ", "a FAT file system"),
    (0x36, b"FAT1", "a FAT file system"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (0x8001, b"CD001", "an ISO 9660 image"),
    (512, b"LABELONE", "an LVM physical volume"),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of a Linux md array"),
    (4086, b"SWAPSPACE2", "Linux swap space"),
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (510, b"\x55\xaa", "a partition table"),
];

/// What a store that starts with these bytes looks like.
pub fn recognise(start: &[u8]) -> Option<&'static str> {
    let fits = |at: usize, magic| start.get(at..).is_some_and(|rest| rest.starts_with(magic));
    SIGNATURES.iter().find(|(at, magic, _)| fits(*at, magic)).map(|signature| signature.2)
}

/// The parts that are looked at, since reading a whole drive takes hours. The label's second
/// copy is not among them: if it is all there is, a first format was cut short.
fn probes(store: &Store) -> impl Iterator<Item = Range<u64>> {
    let (size, [first, second]) = (store.size(), places(store));
    let samples =
        (1..SAMPLES).map(move |index| size / SAMPLES * index / SAMPLE_BYTES * SAMPLE_BYTES);
    let parts = samples.map(|start| start..start + SAMPLE_BYTES);
    let parts = parts.chain([size.saturating_sub(END_BYTES)..size, second.end..END_BYTES]);
    let parts = parts.map(move |part| part.start.max(second.end)..part.end.min(size));
    parts.chain([first.end..second.start.min(END_BYTES), first]).filter(|part| !part.is_empty())
}

/// Under encryption, zeroes that were written are not blank, but hold nothing either.
async fn is_empty(store: &Store, part: Range<u64>) -> Result<bool> {
    let look = async {
        Ok(store.is_blank(part.start, part.end - part.start).await?
            || is_zero(&read(store, part).await?))
    };
    look.await.or_else(|error| if error == Error::Corrupt { Ok(false) } else { Err(error) })
}

/// A zone that is offline cannot be read, and holds nothing.
async fn holds_something(store: &Store, part: Range<u64>) -> Result<bool> {
    for part in pieces(part, store.geometry().zones.map_or(u64::MAX, |zones| zones.size)) {
        match is_empty(store, part).await {
            Ok(true) | Err(Error::ZoneOffline) => {}
            outcome => return outcome.map(|is_empty| !is_empty),
        }
    }
    Ok(false)
}

/// What a store without a label holds, if anything.
pub(crate) async fn contents(store: &Store) -> Result<Option<&'static str>> {
    for part in probes(store) {
        if holds_something(store, part).await? {
            let start = read(store, 0..128 << 10).await.ok();
            let known = start.and_then(|start| recognise(&start));
            return Ok(Some(known.unwrap_or("data of an unknown kind")));
        }
    }
    Ok(None)
}

/// Whether two stores differ in one of the first's samples, of those that `count`.
pub(crate) async fn differ(
    [one, other]: [&Store; 2],
    count: impl Fn(&Range<u64>) -> bool,
) -> Result<bool> {
    for part in probes(one).filter(count) {
        if *read(one, part.clone()).await? != *read(other, part).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Makes a store pass for blank. Its label goes last, so that a crash leaves no orphaned data.
pub(crate) async fn wipe(store: &Store) -> Result {
    let request = Request::new();
    if let Some(zones) = store.geometry().zones {
        for zone in (2..store.size() / zones.size).chain([0, 1]) {
            match store.manage_zone(zone * zones.size, ZoneAction::Reset, request).await {
                Err(Error::ZoneOffline | Error::ZoneReadOnly) if zone >= 2 => {}
                outcome => outcome?,
            }
        }
        return store.flush(request).await;
    }
    let [_, second] = places(store);
    for part in probes(store).chain([second]) {
        let (start, len) = (part.start, part.end - part.start);
        if is_empty(store, part.clone()).await? {
            continue;
        }
        store.discard(start, len, request).await?;
        if !is_empty(store, part).await? {
            store.write_zeroes(start, len, request).await?;
        }
        store.flush(request).await?;
    }
    Ok(())
}
