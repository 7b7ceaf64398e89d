use crate::node::running;
use leap_sdk::testing::{Check, Simulation};
use leap_sdk::{Error, Zone, ZoneState};
use leap_services::TYPES;

const ZONE: u64 = 64 << 10;
const DISK: &str = "store.ssd = { type = 'disk', size = '2MiB', zones = \
    { size = '64k', channels = 4, chips_per_channel = 2, max_open = 8, offline = [7] } }\n";

fn tenants(first: &str) -> String {
    format!(
        "{DISK}store.a = {{ type = 'channels', on = 'ssd', channels = {first} }}
         store.b = {{ type = 'channels', on = 'ssd', channels = [0] }}"
    )
}

#[test]
fn tenants_of_one_drive_conform() {
    Check::new(TYPES, &tenants("[3, 1]")).seeds(6).run();
}

#[test]
fn a_tenant_has_only_its_channels_zones() {
    let node = running(&tenants("[3, 1]"), 0);
    let (store, mut report) = (node.store("a"), [Zone::default(); 16]);
    let zones = store.geometry().zones.unwrap();
    assert_eq!((store.size(), zones.channels, zones.chips_per_channel), (16 * ZONE, 2, 2));
    assert_eq!(zones.max_open, 4);
    for (own, below) in [(0, 3), (1, 1), (3, 5), (14, 31)] {
        node.write("a", own * ZONE, &[own as u8 + 1; 512]).unwrap();
        assert_eq!(node.disk("ssd").peek(below * ZONE, 1), [own as u8 + 1]);
    }
    assert_eq!(node.read("a", ZONE - 512, 1024).unwrap()[511..513], [0, 2]);
    assert_eq!(node.write("a", 15 * ZONE - 512, &[0; 1024]), Err(Error::ZoneBoundary));
    node.run(store.report_zones(ZONE, &mut report[1..])).unwrap();
    assert_eq!((report[2].state, report[14].write_pointer), (ZoneState::Offline, 14 * ZONE + 512));
}

#[test]
fn channels_that_do_not_exist_are_refused() {
    let refusal = |stack: &str| Simulation::new(TYPES, stack, 0).start().unwrap_err().key.unwrap();
    for list in ["[]", "[1, 2, 1]", "[4]", "[-1]"] {
        assert_eq!(refusal(&tenants(list)), "channels");
    }
    assert_eq!(refusal(&tenants("[1]").replace("channels = 4,", "")), "on");
}
