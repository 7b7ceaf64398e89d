//! Diffie-Hellman, off the loops: one power takes a loop's time for thousands of I/Os.

use crate::backends::unblock;
use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, Odd};
use leap_proto::fabrics::auth::Reason;
use tokio::sync::Semaphore;

/// The primes of RFC 7919, ffdhe2048 to ffdhe8192, which are groups 1 to 5. The generator is 2.
const PRIMES: &str = include_str!("ffdhe.txt");
/// In the order that a target prefers them. The null group, 0, leaves Diffie-Hellman out.
pub const GROUPS: [u8; 6] = [1, 2, 3, 4, 5, 0];
/// RFC 7919 asks for exponents of 400 bits in its largest group.
const EXPONENT_BYTES: usize = 64;

/// Strangers can ask for powers, so they get one CPU at most.
pub static AS_TARGET: Semaphore = Semaphore::const_new(1);
/// This node's own stores must not queue behind them.
pub static AS_HOST: Semaphore = Semaphore::const_new(1);

/// One end's private value.
pub struct Secret {
    prime: Option<BoxedUint>,
    exponent: [u8; EXPONENT_BYTES],
    turns: &'static Semaphore,
}

impl Secret {
    pub fn new(group: u8, turns: &'static Semaphore) -> Result<Self, Reason> {
        let prime = |index: u8| {
            let digits = PRIMES.split("\n\n").nth(index.into())?.replace('\n', "");
            BoxedUint::from_be_hex(&digits, 4 * digits.len() as u32).into_option()
        };
        let prime = group.checked_sub(1).map(|index| prime(index).ok_or(Reason::GROUP));
        Ok(Self { prime: prime.transpose()?, exponent: leap_os::random(), turns })
    }

    pub async fn public(&self) -> Result<Vec<u8>, Reason> {
        self.raise(&[2]).await
    }

    /// The secret that both ends arrive at.
    pub async fn shared(&self, public: &[u8]) -> Result<Vec<u8>, Reason> {
        self.raise(public).await
    }

    async fn raise(&self, base: &[u8]) -> Result<Vec<u8>, Reason> {
        let Some(prime) = self.prime.clone() else { return Ok(Vec::new()) };
        let base = BoxedUint::from_be_slice(base, prime.bits_precision());
        let (base, one) = (base.map_err(|_| Reason::PAYLOAD)?, BoxedUint::one());
        // These values would fix the secret, whatever the exponent.
        if base <= one || base >= prime.wrapping_sub(&one) {
            return Err(Reason::PAYLOAD);
        }
        let exponent =
            BoxedUint::from_be_slice_truncated(&self.exponent, 8 * EXPONENT_BYTES as u32);
        let turn = self.turns.acquire().await;
        let raise = move || {
            let _turn = turn;
            let modulus = BoxedMontyParams::new_vartime(Odd::new(prime).expect("it is prime"));
            BoxedMontyForm::new(base, &modulus).pow(&exponent).retrieve().to_be_bytes().into_vec()
        };
        Ok(unblock(raise).await)
    }
}
