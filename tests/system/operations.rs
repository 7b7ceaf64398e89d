//! What an operator sees of a running node: status, top, metrics, logs and the API.

use leap_tests::{Node, Process, free_port, http, needs, require, run, wait_for};
use serde_json::{Value, json};
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

const ODD: &str = r#"a "b" \ {c="d"} 卷"#;

/// A slow layer between two quick ones, and a drive with an odd name.
fn manifest() -> String {
    format!(
        r#"
store.ram = {{ type = "memory", size = "16MiB" }}
store.'{ODD}' = {{ type = "null", size = "1GiB" }}
drive.'{ODD}'.on = '{ODD}'
[drive.web]
on = "ram"
chain = [{{ type = "pass" }}, {{ type = "fault", delay = "2ms" }}]
attach = ["vfio-user:web.sock"]
"#
    )
}

/// Returns how many writes of 4 KiB it made.
fn write_a_little(node: &Node) -> u64 {
    let report = node.json(&["bench", "web", "--rw", "write", "--seconds", "0.2", "--yes"]);
    report["writes"].as_u64().filter(|&writes| writes > 0).unwrap()
}

#[test]
fn with_no_node_each_command_says_so_in_one_line() {
    let mut node = Node::new(&manifest());
    let expect_no_node = |node: &Node| {
        for command in
            [&["status"][..], &["top"], &["apply"], &["upgrade"], &["control", "ram", "x"]]
        {
            let error = node.leap(command).failure(1);
            assert!(error.lines().count() == 1 && error.contains("no node is running"), "{error}");
        }
    };
    expect_no_node(&node);
    node.run();
    node.kill();
    expect_no_node(&node);
}

#[test]
fn status_counts_each_layer_and_outlives_a_crash_and_a_bad_edit() {
    let node = Node::start(&manifest());
    let writes = write_a_little(&node);
    let status = node.json(&["status"]);
    assert_eq!(status["runtime"]["pid"], node.runtime_pid());
    assert_eq!(status["runtime"]["restarts"], 0);
    assert_eq!(status["drives"][ODD]["size_bytes"], 1 << 30);
    assert!(status["drives"]["web"]["nqn"].as_str().unwrap().starts_with("nqn."));
    for store in ["web/pass", "web/fault", "ram"] {
        let store = &status["stores"][store];
        assert_eq!(
            (&store["written_bytes"], &store["read_bytes"]),
            (&json!(writes * 4096), &json!(0))
        );
    }
    assert_eq!(status["stores"]["ram"]["state"], "healthy");
    assert!(status["stores"]["web/fault"]["latency"]["p99_us"].as_f64().unwrap() > 1500.0);

    node.write_manifest("[drive.web\n");
    node.kill_runtime();
    let text = wait_for("the stores to open", || {
        Some(node.leap(&["status"]).success()).filter(|text| !text.contains("DEGRADED"))
    });
    assert!(text.contains(", 1 restart\n") && text.contains(ODD), "{text}");
    let bottom = text.lines().find(|line| line.starts_with("      └─ ram ")).expect(&text);
    assert!(bottom.split_whitespace().skip(2).take(4).eq(["memory", "healthy", "16", "MiB"]));
    assert!(node.leap(&["apply"]).failure(2).contains("leap.toml:1:"));
}

#[test]
fn top_shows_a_load_as_it_runs() {
    let node = Node::start(&manifest());
    let _load = Process::spawn(&mut node.command(&["bench", "web", "--seconds", "600"]));
    let rates = wait_for("a reading that shows the delay", || {
        let rates = node.json(&["top", "--interval", "0.2"]);
        let slow = &rates["stores"]["web/fault"];
        (slow["p50_us"].as_f64()? > 1500.0 && slow["iops"].as_f64()? > 0.0).then_some(rates)
    });
    let slow = |key: &str| rates["stores"]["web/fault"][key].as_f64().unwrap();
    assert!((slow("read_bytes_per_second") / slow("iops") - 4096.0).abs() < 1.0);
    assert_eq!(rates["drives"][ODD]["iops"], 0.0);

    // `script` gives it a terminal. Spaces are drawn as cursor movements.
    let (keys, mut keyboard) = std::io::pipe().unwrap();
    let mut top = Command::new("script");
    top.args(["-qec", "stty rows 20 cols 100; exec \"$LEAP\" top --interval 0.1", "/dev/null"]);
    top.env("LEAP", leap_tests::leap_binary()).env("TERM", "xterm").current_dir(node.folder());
    let screen = std::fs::File::create(node.path("screen")).unwrap();
    let mut top = top.stdin(keys).stdout(screen).spawn().unwrap();
    let drawn =
        || String::from_utf8_lossy(&std::fs::read(node.path("screen")).unwrap()).to_string();
    leap_tests::wait_until("a sparkline", || drawn().contains('█'));
    keyboard.write_all(b"jq").unwrap();
    assert!(wait_for("top to end", || top.try_wait().unwrap()).success());
    assert!(drawn().contains("web/fault") && drawn().contains("\x1b[?1049l"), "{}", drawn());
}

#[test]
fn metrics_match_the_status_and_pass_promtool() {
    require!(PROMTOOL);
    let port = free_port();
    let node = Node::start(&format!("node.metrics = '127.0.0.1:{port}'{}", manifest()));
    let _silent = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let writes = write_a_little(&node);
    let reply = http(port, "GET /metrics");
    let (head, metrics) = reply.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("200 OK") && head.contains("version=0.0.4"), "{head}");
    let value = |series: &str| {
        let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {metrics}")).parse::<f64>().unwrap() as u64
    };
    assert_eq!(value(r#"leap_drive_writes_total{drive="web"}"#), writes);
    assert_eq!(
        value(r#"leap_store_written_bytes_total{store="ram",type="memory"}"#),
        writes * 4096
    );
    assert_eq!(value(r#"leap_store_state{store="ram",type="memory",state="healthy"}"#), 1);
    assert_eq!(value(r#"leap_store_state{store="ram",type="memory",state="failed"}"#), 0);
    assert_eq!(value(r#"leap_drive_size_bytes{drive="a \"b\" \\ {c=\"d\"} 卷"}"#), 1 << 30);
    assert_eq!(value(r#"leap_fault_injected_errors_total{store="web/fault"}"#), 0);
    let slow = |part: &str, limit: &str| {
        value(&format!(
            r#"leap_store_latency_seconds_{part}{{store="web/fault",type="fault"{limit}}}"#
        ))
    };
    assert!(slow("bucket", r#",le="0.001048576""#) < slow("count", ""));
    assert_eq!(slow("bucket", r#",le="+Inf""#), slow("count", ""));

    node.write("metrics", metrics);
    let mut promtool = Command::new(needs::PROMTOOL.folder().join("usr/bin/promtool"));
    promtool.args(["check", "metrics"]).stdin(std::fs::File::open(node.path("metrics")).unwrap());
    let verdict = promtool.output().unwrap();
    assert!(verdict.status.success(), "{verdict:?}");

    assert!(http(port, "GET /other").starts_with("HTTP/1.1 404"));
    assert!(http(port, "POST /metrics").starts_with("HTTP/1.1 405"));
    node.kill_runtime();
    assert_eq!(node.json(&["status"])["runtime"]["restarts"], 1);
    assert!(http(port, "GET /metrics").contains("\nleap_runtime_restarts_total 1"));
}

#[test]
fn the_manuals_python_client_works() {
    require!(GRPC_PYTHON);
    let node = Node::start(&manifest());
    node.write("control.proto", include_str!("../../proto/control.proto"));
    let python = |arguments: &[&str]| {
        let mut python = Command::new(needs::GRPC_PYTHON.folder().join("bin/python"));
        run(python.args(arguments).current_dir(node.folder()).env("PYTHONUTF8", "1")).success()
    };
    python(&[
        "-m",
        "grpc_tools.protoc",
        "-I.",
        "--python_out=.",
        "--grpc_python_out=.",
        "control.proto",
    ]);
    node.write_manifest(&manifest().replace("2ms", "3ms"));
    let manual = include_str!("../../docs/operations.md");
    let client = manual.split("```").find_map(|block| block.strip_prefix("python")).unwrap();
    let output = python(&["-c", client]);
    assert!(output.contains(&format!("{ODD} STATE_HEALTHY 0\n")), "{output}");
    let changes = node.json(&["apply"])["changes"].take();
    assert!(output.contains(changes[0].as_str().expect("it was only a dry run")), "{output}");
    assert_eq!(node.json(&["apply"]), json!({ "dry_run": false, "changes": [] }));

    let output = python(&["-c", CLIENT_WITH_NO_PROTO]);
    assert!(output.contains("SERVING Status") && !output.contains("NOT_SERVING"), "{output}");
}

/// Learns of the services by reflection, and asks after the health of ours.
const CLIENT_WITH_NO_PROTO: &str = r#"
import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha import proto_reflection_descriptor_database as reflection

options = [("grpc.default_authority", "localhost")]
channel = grpc.insecure_channel("unix:leap.state/control.sock", options)
database = reflection.ProtoReflectionDescriptorDatabase(channel)
[name] = [name for name in database.get_services() if name.startswith("leap")]
health = HealthStub(channel).Check(HealthCheckRequest(service=name)).status
methods = DescriptorPool(database).FindServiceByName(name).methods
print(HealthCheckResponse.ServingStatus.Name(health), *(method.name for method in methods))
"#;

#[test]
fn logs_are_filtered_and_cannot_be_forged() {
    let mut node = Node::new(&manifest());
    node.run_command(node.command(&["run"]).env("LEAP_LOG", "loud"));
    assert!(node.log().contains("LEAP_LOG: write error"));
    node.write("x\n\x1b[2J", "#!/bin/sh\n");
    std::fs::set_permissions(
        node.path("x\n\x1b[2J"),
        std::os::unix::fs::PermissionsExt::from_mode(0o755),
    )
    .unwrap();
    let error = node.leap(&["upgrade", "--binary", "x\n\x1b[2J"]).failure(1);
    assert!(error.contains("not upgraded") && !error.contains('\x1b'), "{error}");
    node.wait_for_log(r"x\n\u{1b}[2J");
    assert!(node.log().contains(" INFO ") && !node.log().contains('\x1b'));
    node.stop();

    node.run_command(node.command(&["run"]).env("LEAP_LOG", "warn"));
    let upgraded: Value = node.json(&["upgrade"]);
    assert_eq!(upgraded["to"], env!("CARGO_PKG_VERSION"));
    assert!(!node.log().contains(" INFO "), "{}", node.log());
}

#[test]
fn control_names_what_it_does_not_know() {
    let node = Node::start(&manifest());
    assert!(node.leap(&["control", "rma", "dance"]).failure(2).contains("rma"));
    assert!(node.leap(&["control", "ram", "dance", "{"]).failure(2).contains("JSON"));
    assert!(
        node.leap(&["control", "ram", "dance", "{}", "--quiesce"]).failure(1).contains("dance")
    );
}
