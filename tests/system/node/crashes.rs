//! A store that keeps killing the runtime fails alone.

use super::*;
use leap_tests::{Signal, send_signal, under_load};

fn manifest(when: &str, how: &str) -> String {
    let chain =
        format!("[{{ type = 'pass' }}, {{ type = 'crash', when = '{when}', how = '{how}' }}]");
    // The other drive shares a store and a core with the one that crashes.
    let slice = |name, offset| {
        format!(
            "store.{name} = {{ type = 'slice', on = 'm', offset = '{offset}', size = '4MiB' }}\n"
        )
    };
    let stores = memory("m", "8MiB") + &slice("s", "0") + &slice("t", "4MiB");
    stores + &drive("d", &format!("on = 's', chain = {chain}")) + &drive("other", "on = 't'")
}

fn fails_alone(when: &str, how: &str, crashes: u64) {
    let node = start_with_test_types(&manifest(when, how));
    let mut disk = disk(&node, "d");
    disk.write(0, &pattern(1)).unwrap();
    under_load(&node.path("other.sock"), verified(), |wait_for_progress| {
        node.write("armed", "");
        match when {
            "open" => node.kill_runtime(),
            "request" => {
                assert!(leap_initiator::status_of(&disk.read(0, 512).unwrap_err()).is_some())
            }
            _ => {}
        }
        wait_for_state(&node, "d/crash", "failed");
        assert!(leap_initiator::status_of(&disk.write(0, &[0; 512]).unwrap_err()).is_some());
        wait_for_progress();
        let status = status(&node);
        assert_eq!(status["runtime"]["restarts"], crashes + u64::from(when == "open"));
        assert_eq!(
            [&status["drives"]["d"]["state"], &status["drives"]["other"]["state"]],
            ["failed", "healthy"]
        );

        remove(&node, "armed");
        assert_says(&node.leap(&["apply"]).success(), &["reopen store `d/crash`"]);
        assert_holds(&mut disk, 1);
    });
}

#[test]
fn an_abort_in_a_request() {
    fails_alone("request", "abort", 3);
}

#[test]
fn an_exit_in_a_request() {
    fails_alone("request", "exit", 3);
}

#[test]
fn a_memory_fault_in_a_background_task() {
    fails_alone("background", "fault", 3);
}

#[test]
fn a_stack_overflow_in_opening() {
    fails_alone("open", "overflow", 3);
}

#[test]
fn an_endless_loop_in_opening() {
    fails_alone("open", "spin", 3);
}

#[test]
fn an_endless_loop_in_a_request() {
    fails_alone("request", "spin", 3);
}

#[test]
fn a_panic_needs_no_restart() {
    fails_alone("request", "panic", 0);
}

#[test]
fn a_signal_from_outside_is_no_stores_fault() {
    let node = start_with_test_types(&manifest("background", "spin"));
    node.write("armed", "");
    for signal in [Signal::ABORT, Signal::SEGV, Signal::ABORT, Signal::KILL] {
        // Each arrives while the loop is in the store's code.
        let runtime = node.runtime_pid();
        wait_until("the store to spin", || node.path(format!("struck-{runtime}")).exists());
        let mut threads =
            fs::read_dir(format!("/proc/{runtime}/task")).unwrap().map(Result::unwrap);
        let is_loop = |thread: &fs::DirEntry| {
            fs::read(thread.path().join("comm")).is_ok_and(|it| it == b"loop 0\n")
        };
        // Linux gives a signal that is sent to a thread's id to that thread.
        let thread = threads.find(is_loop).unwrap().file_name();
        if signal == Signal::KILL {
            remove(&node, "armed");
        }
        send_signal(thread.to_str().unwrap().parse().unwrap(), signal);
        wait_until("another runtime", || node.runtime_pid() != runtime);
    }
    assert_eq!(status(&node)["stores"]["d/crash"]["state"], "healthy");
}

#[test]
fn another_process_is_left_to_unmap_a_dead_runtimes_memory() {
    let node = Node::start(&(memory("m", "4MiB") + &drive("d", "on = 'm'")));
    let read = |path: String| fs::read_to_string(path).unwrap_or_default();
    let runtime = node.runtime_pid();
    let heir = read(format!("/proc/{runtime}/task/{runtime}/children")).trim().to_owned();
    let has_memory = || read(format!("/proc/{heir}/maps")).contains("leap-kept");
    assert!(has_memory());
    // A file that it kept open would keep its lock, or its peer, from the next runtime.
    let files = || fs::read_dir(format!("/proc/{heir}/fd")).unwrap().count();
    wait_until("it to close all but its watch on the runtime", || files() == 1);
    node.kill_runtime();
    wait_until("the memory to go", || !has_memory());
}
