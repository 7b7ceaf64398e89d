//! Zoned drives: the simulated disk, the rules, and that the kit catches a drive that breaks them.

use leap_sdk::prelude::*;
use leap_sdk::testing::{Check, Simulation};
use leap_sdk::{ServiceType, Zone, ZoneAction, ZoneState};

fn disk(keys: &str) -> String {
    format!("store.a = {{ type = 'disk', size = '1MiB', zones = {{ size = '64k', {keys} }} }}\n")
}

#[test]
fn zoned_disks_conform() {
    for keys in ["capacity = '48k', max_open = 3", "channels = 4, offline = [1], endurance = 9"] {
        let report = Check::new(&[], &disk(keys)).run();
        assert!(report.kills > 0 && report.power_cuts > 0);
    }
}

#[test]
fn each_broken_rule_has_its_error() {
    let node = Simulation::new(&[], &disk("capacity = '8k', max_open = 2, offline = [3]"), 0);
    node.start().unwrap();
    let (store, zone) = (node.store("a"), |index: u64| index << 16);
    let write = |offset, len| node.write("a", offset, &vec![1; len]);
    let manage = |index, action| node.run(store.manage_zone(zone(index), action, Request::new()));
    assert_eq!(write(512, 512), Err(Error::ZoneOrder));
    assert_eq!(write(0, 8192 + 512), Err(Error::ZoneBoundary));
    assert_eq!(manage(0, ZoneAction::Close), Err(Error::ZoneState));
    assert_eq!((write(0, 512), manage(1, ZoneAction::Open)), (Ok(()), Ok(())));
    assert_eq!(manage(0, ZoneAction::Close), Ok(()));
    assert_eq!(write(zone(2), 512), Err(Error::TooManyZones));
    assert_eq!(manage(2, ZoneAction::Open), Err(Error::TooManyZones));
    assert_eq!((write(512, 8192 - 512), write(zone(2), 512)), (Ok(()), Ok(())));
    assert_eq!(write(8192, 512), Err(Error::ZoneFull));
    assert_eq!(manage(0, ZoneAction::Open), Err(Error::ZoneState));
    assert_eq!(write(zone(3), 512), Err(Error::ZoneOffline));
    assert_eq!(node.read("a", zone(3), 512), Err(Error::ZoneOffline));

    let mut report = [Zone::default(); 5];
    node.run(store.report_zones(0, &mut report)).unwrap();
    use ZoneState::*;
    assert_eq!(report.map(|zone| zone.state), [Full, HeldOpen, Open, Offline, Empty]);
    assert_eq!(report[2].write_pointer, zone(2) + 512);
}

/// Hides from the store below that one kind of request has been run before.
#[derive(Deserialize, JsonSchema)]
struct Forgetful {
    on: Store,
    appends: bool,
}

leap_sdk::service!(Forgetful, "forgetful");

impl Filter for Forgetful {
    fn below(&self) -> &Store {
        &self.on
    }

    async fn write(&self, offset: u64, from: Source, mut request: Request) -> Result {
        request.repeated &= self.appends;
        self.on.write(offset, from, request).await
    }

    async fn append(&self, zone: u64, from: Source, mut request: Request) -> Result<u64> {
        request.repeated &= !self.appends;
        self.on.append(zone, from, request).await
    }
}

fn check_forgetful(appends: bool) {
    let top = format!("store.b = {{ type = 'forgetful', on = 'a', appends = {appends} }}");
    Check::new(&[ServiceType::of::<Forgetful>()], &(disk("max_open = 4") + &top)).run();
}

#[test]
#[should_panic(expected = "the zone at")]
fn the_kit_catches_an_append_that_lands_twice() {
    check_forgetful(true);
}

#[test]
#[should_panic(expected = "the zone at")]
fn the_kit_catches_a_repeated_write_that_is_refused() {
    check_forgetful(false);
}
