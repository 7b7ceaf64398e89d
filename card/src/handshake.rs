//! Letting a card in. It proves that it has the key before it gets a queue pair, since any queue
//! pair of the door's could use the keys to guests' memory.
//!
//! A greeting is the version, the card's nonce, and a proof over both ends' nonces. A rejection is
//! the version, a verdict and the door's nonce, which is how a card first learns that.

use crate::Settings;
use crate::messages::ToCard;
use crate::wire::{Wire, shape};
use hmac::{Hmac, Mac};
use leap_os::random;
use leap_rdma::{QueuePair, Rejection, Request};
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

/// Covers this crate's messages, and those of the glue that they carry.
const VERSION: [u8; 4] = [b'L', b'C', 2, leap_proto::link::VERSION as u8];
const UNPROVEN: u8 = 1;
const BUSY: u8 = 2;
const TIMEOUT: Duration = Duration::from_secs(20);

type Nonce = [u8; 16];

fn proof(settings: &Settings, role: &[u8], nonces: [&[u8]; 2]) -> Hmac<sha2::Sha256> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(&settings.key).expect("any length will do");
    [&VERSION[..], role, nonces[0], nonces[1]].into_iter().fold(mac, Mac::chain_update)
}

/// The host's side.
pub struct Guard<'a> {
    settings: &'a Settings,
    nonce: Nonce,
}

impl<'a> Guard<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, nonce: random() }
    }

    /// Accepts a card that has the key, if there is room for one.
    pub fn admit(&mut self, request: Request, has_room: bool) -> io::Result<Option<Wire>> {
        let mut greeting = request.greeting.clone();
        greeting.resize(52, 0);
        let nonces = [&self.nonce[..], &greeting[4..20]];
        let is_proven = greeting[..4] == VERSION
            && proof(self.settings, b"card", nonces).verify_slice(&greeting[20..]).is_ok();
        if !(is_proven && has_room) {
            let verdict = if is_proven { BUSY } else { UNPROVEN };
            request.reject(&[&VERSION[..], &[verdict], &self.nonce].concat());
            return Ok(None);
        }
        let ours = proof(self.settings, b"host", nonces).finalize().into_bytes();
        self.nonce = random();
        let mut wire = Wire::new(request.accept(shape(false), &[])?)?;
        // Nothing may be sent before the card's end is up.
        wire.wait_for::<crate::messages::ToHost>(TIMEOUT)?;
        wire.send(&ToCard::Proof(ours.into()))?;
        tracing::info!(peer = %request.peer, "a card has connected");
        Ok(Some(wire))
    }
}

/// The card's side. Waits for as long as the host is away, but not if it can never agree.
pub fn enter(settings: &Settings) -> io::Result<Wire> {
    let (mut theirs, mut logged) = (Nonce::default(), None::<Instant>);
    loop {
        match knock(settings, &mut theirs) {
            Ok(Some(wire)) => return Ok(wire),
            Ok(None) => {}
            // Those are our own verdicts, and the verbs layer's advice on setting RDMA up.
            Err(error) if error.kind() == ErrorKind::Other => return Err(error),
            Err(error) => {
                if logged.is_none_or(|at| at.elapsed() > TIMEOUT) {
                    tracing::warn!(address = %settings.address, %error, "waiting for the host");
                    logged = Some(Instant::now());
                }
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    }
}

/// Gives nothing if it has only learnt the door's nonce.
fn knock(settings: &Settings, theirs: &mut Nonce) -> io::Result<Option<Wire>> {
    let ours: Nonce = random();
    let proven = proof(settings, b"card", [theirs, &ours]).finalize().into_bytes();
    let greeting = [&VERSION[..], &ours, &proven].concat();
    let error = match QueuePair::connect(settings.address, shape(true), &greeting, TIMEOUT) {
        Ok(pair) => {
            let (mut wire, wanted) = (Wire::new(pair)?, proof(settings, b"host", [theirs, &ours]));
            wire.send(&crate::messages::ToHost::Hello)?;
            return match wire.wait_for(TIMEOUT)? {
                ToCard::Proof(given) if wanted.verify_slice(&given).is_ok() => Ok(Some(wire)),
                _ => Err(wrong_key()),
            };
        }
        Err(error) => error,
    };
    let Some(answer) = Rejection::within(&error) else { return Err(error) };
    take_rejection(answer.into(), theirs).map(|()| None)
}

fn wrong_key() -> io::Error {
    io::Error::other("the host's glue has another key: copy its key file here")
}

/// Succeeds if it brings a new nonce to try.
fn take_rejection(mut answer: Vec<u8>, theirs: &mut Nonce) -> io::Result<()> {
    answer.resize(21, 0);
    match answer[..5] {
        [b'L', b'C', card, link, _] if [card, link] != VERSION[2..] => {
            Err(io::Error::other(format!(
                "the host's glue speaks version {card}.{link} of the link, but this runtime \
                 speaks version {}.{}: install the same Leap on both",
                VERSION[2], VERSION[3]
            )))
        }
        [b'L', b'C', _, _, UNPROVEN] if answer[5..] == theirs[..] => Err(wrong_key()),
        [b'L', b'C', _, _, UNPROVEN] => {
            theirs.copy_from_slice(&answer[5..]);
            Ok(())
        }
        [b'L', b'C', ..] => Err(io::Error::new(ErrorKind::ResourceBusy, "it has another runtime")),
        // A door that is exiting rejects with no words.
        _ => Err(io::Error::new(ErrorKind::ConnectionRefused, "no glue answers there")),
    }
}

#[test]
fn a_glue_of_another_version_is_named_and_not_waited_for() {
    let error = take_rejection(vec![b'L', b'C', 9, 7, UNPROVEN], &mut [1; 16]).unwrap_err();
    assert!(error.to_string().contains("speaks version 9.7"), "{error}");
    assert_eq!(error.kind(), ErrorKind::Other);
}
