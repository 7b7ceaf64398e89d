//! A medium for an array's modelled members, which must keep their labels but need not keep data.

use crate::Lab;
use leap_sdk::prelude::*;
use leap_sdk::testing::Simulation;
use leap_sdk::{Durability, ServiceType};
use std::cell::RefCell;

const KEPT: usize = 1 << 20;

/// Keeps its first MiB. The rest reads as zeroes.
#[derive(Deserialize, JsonSchema)]
struct Forgetful {
    size: Size,
    #[serde(skip, default = "blank")]
    head: RefCell<Vec<u8>>,
}

fn blank() -> RefCell<Vec<u8>> {
    vec![0; KEPT].into()
}

leap_sdk::service!(Forgetful, "forgetful");

impl Drive for Forgetful {
    fn geometry(&self) -> Geometry {
        let mut geometry = Geometry::new(self.size.0, 4096);
        (geometry.boundary, geometry.unwritten_zero) = (Some(KEPT as u32), true);
        (geometry.volatile_cache, geometry.durability) = (false, Durability::Nothing);
        geometry
    }

    async fn read(&self, offset: u64, into: Sink, _: Request) -> Result {
        match self.head.borrow().get(offset as usize..offset as usize + into.len()) {
            Some(bytes) => into.copy_from(bytes),
            None => into.zero(),
        }
        Ok(())
    }

    async fn write(&self, offset: u64, from: Source, _: Request) -> Result {
        let range = offset as usize..offset as usize + from.len();
        self.head.borrow_mut().get_mut(range).map_or(Ok(()), |bytes| from.copy_to(bytes))
    }

    async fn flush(&self, _: Request) -> Result {
        Ok(())
    }
}

/// [`Lab::start`], with the type `forgetful` too.
pub fn start(lab: &Lab, stack: &str) -> Simulation {
    let types = [leap_services::TYPES, &[ServiceType::of::<Forgetful>()]].concat();
    let node = Simulation::new(&types, stack, lab.seed);
    node.start().unwrap_or_else(|error| panic!("the stack does not start: {error}"));
    node
}
