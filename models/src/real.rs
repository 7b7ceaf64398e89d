//! The product's source as `build.rs` copied it, and stand-ins for what that refers to.

#![allow(dead_code, reason = "the models call only what is shared between threads")]

macro_rules! sources {
    ($($name:ident),*) => {
        $(pub mod $name {
            include!(concat!(env!("OUT_DIR"), "/", stringify!($name), ".rs"));
        })*

        const TEXTS: &[(&str, &str)] = &[$((
            concat!("/", stringify!($name), ".rs"),
            include_str!(concat!(env!("OUT_DIR"), "/", stringify!($name), ".rs")),
        )),*];
    };
}

sources!(address, lease, registers, rings, snapshot);

/// The file and number of the one line that holds `text`.
pub fn line_with(text: &str) -> (&'static str, u32) {
    let lines =
        TEXTS.iter().flat_map(|&(file, all)| all.lines().zip(1..).map(move |it| (file, it)));
    match Vec::from_iter(lines.filter(|(_, (line, _))| line.contains(text)))[..] {
        [(file, (_, number))] => (file, number),
        _ => panic!("`{text}` is not in the source just once"),
    }
}

#[derive(Debug)]
pub struct Region;

impl Region {
    fn addresses(&self) -> std::ops::Range<usize> {
        0..0
    }
}

pub mod state {
    pub struct State {
        pub shadow: [crate::atomic::AtomicU64; 2],
    }

    pub struct Layout {
        pub address: u64,
        pub entries: u32,
    }
}

pub mod client {
    use super::address::{Address, Guest};

    /// A guest whose addresses are this process's own, with shadow doorbells.
    pub struct Client {
        pub memory: Memory,
    }

    pub struct Memory;

    impl Client {
        pub fn doorbells(&self) -> Option<&[crate::atomic::AtomicU32]> {
            None
        }
    }

    impl Memory {
        pub fn array<T>(&self, address: Address<Guest>, _: usize, _: bool) -> Option<*mut T> {
            Some(std::ptr::with_exposed_provenance_mut(address.value() as usize))
        }
    }
}
