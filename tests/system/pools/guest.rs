use super::*;
use leap_tests::{Guest, free_port, require};

#[test]
fn a_clone_of_a_busy_ext4_is_sound_and_fstrim_shrinks_the_file() {
    require!(LAB);
    let chain = "chain = [{ type = 'cache', size = '8MiB', mode = 'write-back' }]";
    let web = pool("256MiB") + &drive("web", &format!("size = '128MiB', {chain}"));
    let (node, port) = (start(&web), free_port());
    let guest = Guest::new(include_str!("guest.sh")).file("port", port.to_string());
    let mut guest = guest.drive(&node, "web").start();

    guest.wait_for("busy");
    leap(&node, "snapshot create web busy").success();
    let keys =
        format!("nqn = 'nqn.2026-12.org.example:clone', attach = ['tcp://127.0.0.1:{port}']");
    apply(&node, &format!("{web}drive.clone = {{ on = 'tank', from = 'web@busy', {keys} }}"));
    guest.signal("cloned");

    guest.wait_for("checked");
    apply(&node, &web);
    leap(&node, "volume delete clone --yes").success();
    leap(&node, "snapshot delete web busy --yes").success();
    let before = allocated(&node, "pool.img");
    guest.signal("trim");
    guest.finish();
    wait_until("the file to shrink", || allocated(&node, "pool.img") + 12 * MIB < before);
}
