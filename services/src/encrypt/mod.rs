//! A service that transforms data, and keeps no state of its own.

mod key;
mod xts;

use leap_sdk::prelude::*;
use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;
use xts::{Direction, Xts};

/// Longer requests are cut up, so that each piece stays in the CPU's cache between its passes.
const MAX_TRANSFER: u32 = 128 << 10;

/// Encrypts with AES-256-XTS, exactly as dm-crypt's `aes-xts-plain64` does.
#[derive(Deserialize, JsonSchema)]
pub struct Encrypt {
    /// The store that holds the ciphertext, with no header.
    on: Store,
    /// A file with the key: 64 bytes, or 128 hex digits and any white space.
    key_file: PathBuf,
    /// How much is encrypted as one unit: 512 by default, 1024, 2048 or 4096.
    sector_size: Option<Size>,
    /// Numbers sectors in units of `sector_size`, not of 512 bytes, as dm-crypt's option does.
    #[serde(default)]
    iv_large_sectors: bool,
}

impl Encrypt {
    fn sector_size(&self) -> u64 {
        self.sector_size.map_or(512, |size| size.0)
    }

    async fn load_cipher(&self, context: &Context) -> Setup<Xts> {
        let numbering = if self.iv_large_sectors { self.sector_size() } else { 512 };
        let cipher = Xts::new(&*key::read(&self.key_file)?, self.sector_size(), numbering);
        // Guests never learn of a restart, so it must not bring them another key.
        let last = context.keep("key-check", 16).await?;
        let path = self.key_file.as_os_str().as_encoded_bytes();
        let now = [u64::from(crc_fast::crc32_iscsi(path)) + 1, cipher.fingerprint()];
        if last.load(0) == now[0] && last.load(8) != now[1] && !context.must_format() {
            let problem = format!("{:?} holds another key than it did", self.key_file);
            let help = "put the old key back, or stop the node to change it";
            return Err(SetupError::in_key("key_file", problem).help(help));
        }
        last.store(8, now[1]);
        last.store(0, now[0]);
        Ok(cipher)
    }
}

impl Service for Encrypt {
    const NAME: &str = "encrypt";
    const PER_CORE: bool = true;
    type Drive = Encrypted;

    fn plan(&self, plan: &mut Plan) -> Setup {
        let sector = self.sector_size();
        if ![512, 1024, 2048, 4096].contains(&sector) {
            return Err(SetupError::in_key("sector_size", "it must be 512, 1024, 2048 or 4096"));
        }
        plan.size = self.on.planned_size().map(|size| size - size % sector);
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<Encrypted> {
        if self.on.geometry().zones.is_some() {
            return Err(self.on.refusal("has zones").at("on"));
        }
        let cipher = context.shared(async || self.load_cipher(&context).await).await?;
        let sector_size = self.sector_size() as u32;
        Ok(Encrypted { on: self.on, cipher, sector_size, bytes: Default::default(), context })
    }
}

pub struct Encrypted {
    on: Store,
    cipher: Arc<Xts>,
    sector_size: u32,
    /// How many bytes have gone in each direction.
    bytes: [Cell<u64>; 2],
    context: Context,
}

impl Encrypted {
    fn transform(&self, direction: Direction, offset: u64, data: &mut [u8]) {
        self.bytes[direction as usize].update(|bytes| bytes + data.len() as u64);
        self.cipher.transform(direction, offset, data);
    }
}

// There is no `write_zeroes`: zeroes must be encrypted like any other data.
impl Drive for Encrypted {
    fn geometry(&self) -> Geometry {
        let below = self.on.geometry();
        // The store below cuts requests at its own boundary, even within a sector.
        let mut geometry = below.without_boundary();
        geometry.block_size = below.block_size.max(self.sector_size);
        geometry.write_unit = below.write_unit.max(geometry.block_size);
        geometry.max_transfer = MAX_TRANSFER.max(geometry.block_size);
        geometry.atomic_size = geometry.atomic_size.min(geometry.max_transfer);
        geometry.metadata_size = 0;
        (geometry.unwritten_zero, geometry.discarded_zero) = (false, false);
        geometry.with_size(below.size)
    }

    async fn read(&self, offset: u64, into: Sink, request: Request) -> Result {
        let mut data = self.context.buffer(into.len()).await;
        self.on.read(offset, data.sink(), request).await?;
        self.transform(Direction::Decrypt, offset, &mut data);
        into.copy_from(&data);
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, request: Request) -> Result {
        let mut data = self.context.copy(&from).await?;
        self.transform(Direction::Encrypt, offset, &mut data);
        self.on.write(offset, data.source(), request).await
    }

    fn prefetch(&self, offset: u64) -> bool {
        self.on.prefetch(offset)
    }

    async fn flush(&self, request: Request) -> Result {
        self.on.flush(request).await
    }

    async fn discard(&self, offset: u64, len: u64, request: Request) -> Result {
        self.on.discard(offset, len, request).await
    }

    async fn is_blank(&self, offset: u64, len: u64) -> Result<bool> {
        self.on.is_blank(offset, len).await
    }

    fn status(&self, status: &mut Status) {
        let bytes = |direction: Direction| self.bytes[direction as usize].get();
        status.counter("encrypted_bytes", "Data that was encrypted.", bytes(Direction::Encrypt));
        status.counter("decrypted_bytes", "Data that was decrypted.", bytes(Direction::Decrypt));
    }
}
