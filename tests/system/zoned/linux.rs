//! Linux's tools on zoned drives, in the lab's guest.

use super::{NQN, server};
use leap_tests::{Guest, require};

#[test]
fn blkzone_and_fio_work_directly_over_tcp_and_on_an_ssd() {
    require!(LAB);
    let (near, _) = server("mode = 'zoned'\nmax_open_zones = 6", "nqn.2026-12.org.example:near");
    let (_far, port) = server("mode = 'open-channel'\nchannels = 4\nchips_per_channel = 2", NQN);
    let image = near.path("ssd.img");
    std::fs::File::create(&image).unwrap().set_len(32 << 20).unwrap();
    let zones = "zoned=on,zoned.zone_size=1M,zoned.zone_capacity=768K,zoned.max_active=6";
    Guest::new(include_str!("linux.sh"))
        .with_leap()
        .file("port", port.to_string())
        .kernel_args("intel_iommu=on iommu=pt")
        .qemu_args(["-device", "intel-iommu,caching-mode=on"])
        .drive(&near, "z")
        .qemu_args(["-drive", &format!("id=ssd,if=none,format=raw,file={}", image.display())])
        .qemu_args(["-device", "nvme,serial=ssd,addr=1a"])
        .qemu_args(["-device", &format!("nvme-ns,drive=ssd,{zones}")])
        .run();
}
