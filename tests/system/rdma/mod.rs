//! NVMe/RDMA. With `--features rdma` it runs over soft-RoCE, all inside the lab's guest.

#[cfg(feature = "rdma")]
#[test]
fn leap_and_linux_serve_each_other_over_soft_roce() {
    leap_tests::require!(LAB);
    leap_tests::Guest::new(include_str!("soft_roce.sh"))
        .with_leap()
        .time_limit(std::time::Duration::from_secs(900))
        .run();
}

#[cfg(feature = "rdma")]
#[test]
fn the_program_holds_none_of_the_bindings_gpl_code() {
    // That code names the first library, and starts its symbols with the second text.
    let mut grep = std::process::Command::new("grep");
    grep.args(["-qF", "-e", "libibverbs.so", "-e", "__wrapper_"]).arg(leap_tests::leap_binary());
    assert_eq!(grep.status().unwrap().code(), Some(1));
}

#[cfg(not(feature = "rdma"))]
#[test]
fn a_build_without_it_says_how_to_get_it() {
    let node = leap_tests::Node::new(
        "[store.ram]\ntype = 'memory'\nsize = '1MiB'\n\
         [drive.disk]\non = 'ram'\nattach = ['rdma://127.0.0.1:4420']",
    );
    for arguments in [&["run"][..], &["bench", "rdma://127.0.0.1:4420"]] {
        let outcome = node.leap(arguments);
        assert!(!outcome.status.success());
        assert!(outcome.stderr.contains("--features rdma"), "{}", outcome.stderr);
    }
}
