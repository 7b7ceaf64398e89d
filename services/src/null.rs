use leap_sdk::prelude::*;
use leap_sdk::{Command, Durability, Kept};

/// Completes at once and moves no data. For benchmarks.
#[derive(Deserialize, JsonSchema)]
pub struct Null {
    /// How large it claims to be.
    size: Size,
    /// Keeps its first MiB in RAM, so that it can be an array's member. The rest reads as zeroes.
    #[serde(default)]
    labels: bool,
}

const HEAD: u64 = 1 << 20;

pub struct NullDrive {
    size: u64,
    head: Option<Kept>,
}

impl Service for Null {
    const NAME: &str = "null";
    const PER_CORE: bool = true;
    type Drive = NullDrive;

    fn plan(&self, plan: &mut Plan) -> Setup {
        plan.size = Some(self.size.whole_blocks("size")?);
        Ok(())
    }

    async fn open(self, context: Context) -> Setup<NullDrive> {
        let keep =
            async || Ok(if self.labels { Some(context.keep("head", HEAD).await?) } else { None });
        Ok(NullDrive { size: self.size.0, head: (*context.shared(keep).await?).clone() })
    }
}

impl Drive for NullDrive {
    fn geometry(&self) -> Geometry {
        let mut geometry = Geometry::new(self.size, 512);
        geometry.volatile_cache = false;
        geometry.durability = Durability::Nothing;
        geometry.boundary = self.head.as_ref().map(|_| HEAD as u32);
        geometry.unwritten_zero = self.head.is_some();
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
        match &self.head {
            None => into.skip(),
            Some(head) if offset < HEAD => head.read_to(offset, &into),
            Some(_) => into.zero(),
        }
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, _: Request) -> Result {
        self.head
            .as_ref()
            .filter(|_| offset < HEAD)
            .map_or(Ok(()), |it| it.write_from(offset, &from))
    }

    async fn flush(&self, _: Request) -> Result {
        Ok(())
    }

    async fn write_zeroes(&self, offset: u64, len: u64, _: Request) -> Result {
        self.head
            .iter()
            .filter(|_| offset < HEAD)
            .for_each(|it| it.zero(offset, len.min(HEAD - offset)));
        Ok(())
    }

    async fn is_blank(&self, offset: u64, _: u64) -> Result<bool> {
        if self.head.is_some() && offset < HEAD { Err(Error::Unsupported) } else { Ok(true) }
    }

    async fn command(&self, command: Command, _: Request) -> Result<u64> {
        if command.code == crate::parity::CONVERT { Ok(0) } else { Err(Error::Unsupported) }
    }
}
