//! The parity kernels, beside ISA-L's on the same bytes.

use super::{TARGET_CPU, table};
use anyhow::{Context, Result, ensure};
use leap_sdk::Buffer;
use leap_services::erasure::Code;
use rustix::thread::{CpuSet, sched_setaffinity};
use std::ffi::{CStr, CString, c_int};
use std::path::Path;
use std::time::{Duration, Instant};

pub const NAME: &str = "parity";
const DATA: usize = 4;
const CHUNK: usize = 64 << 10;
const GOAL: f64 = 0.9;

/// Takes the number of shards, their length, and their addresses with the parity last.
type Generate = unsafe extern "C" fn(c_int, c_int, *mut *mut u8) -> c_int;

fn load(library: &Path, name: &CStr) -> Result<Generate> {
    let path = CString::new(library.as_os_str().as_encoded_bytes())?;
    // SAFETY: both are C strings. The user vouches that this is ISA-L, whose `raid.h` gives both
    // functions that type. The library is never closed.
    let function = unsafe {
        let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        ensure!(!handle.is_null(), "cannot load {}", library.display());
        std::mem::transmute::<*mut _, Option<Generate>>(libc::dlsym(handle, name.as_ptr()))
    };
    function.with_context(|| format!("{} has no {name:?}", library.display()))
}

/// GB of data a second.
fn rate(turn: Duration, mut encode: impl FnMut()) -> f64 {
    let (began, mut stripes) = (Instant::now(), 0);
    while began.elapsed() < turn {
        (0..64).for_each(|_| encode());
        stripes += 64;
    }
    (stripes * DATA * CHUNK) as f64 / began.elapsed().as_secs_f64() / 1e9
}

fn compare(parities: usize, peer: Option<Generate>, rounds: u32, turn: Duration) -> Result<()> {
    let code = Code::new(DATA, parities);
    let mut row = Buffer::new((DATA + parities) * CHUNK);
    row.iter_mut().zip(0u32..).for_each(|(byte, at)| *byte = (at.wrapping_mul(at) >> 9) as u8);
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..rounds {
        let (data, parity) = row.split_at_mut(DATA * CHUNK);
        let data: Vec<_> = data.chunks(CHUNK).collect();
        ours.push(rate(turn, || code.encode(&data, parity)));
        let Some(generate) = peer else { continue };
        let expected = parity.to_vec();
        parity.fill(0);
        let mut shards: Vec<_> = row.chunks_mut(CHUNK).map(<[u8]>::as_mut_ptr).collect();
        // SAFETY: these are that many shards of that length, aligned to pages.
        theirs.push(rate(turn, || unsafe {
            generate(shards.len() as c_int, CHUNK as c_int, shards.as_mut_ptr());
        }));
        ensure!(row[DATA * CHUNK..] == expected, "ISA-L's parity differs from ours");
    }
    let ours = table::quantiles(ours)[1];
    print!("{NAME} {DATA}+{parities}, with {}: {ours:.1} GB/s", code.kernels());
    if peer.is_some() {
        let theirs = table::quantiles(theirs)[1];
        let (ratio, verdict) = (ours / theirs, table::verdict(ours >= GOAL * theirs));
        print!(", and ISA-L {theirs:.1}: {ratio:.2} times ({GOAL} or more: {verdict})");
    }
    println!();
    Ok(())
}

pub fn measure(isal: Option<&Path>, rounds: u32, turn: Duration) -> Result<()> {
    let pinned = || {
        let mut cpus = CpuSet::new();
        cpus.set(TARGET_CPU);
        sched_setaffinity(None, &cpus)?;
        [(1, c"xor_gen"), (2, c"pq_gen")].into_iter().try_for_each(|(parities, name)| {
            compare(parities, isal.map(|library| load(library, name)).transpose()?, rounds, turn)
        })
    };
    // On a thread of its own, so that later nodes do not inherit the pinning.
    std::thread::scope(|scope| scope.spawn(pinned).join().expect("the measurement panicked"))
}
