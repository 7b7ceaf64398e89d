//! `leap new-service`, from the command to a drive that is served through the new type.

use leap_initiator::Disk;
use leap_tests::needs::{SKIP_LIST_VARIABLE, WHOLE_SELECTION};
use leap_tests::{Node, Process, cargo, run};
use serde_json::{Value, json};
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

#[track_caller]
fn build(command: &mut Command) -> String {
    Process::spawn(command).wait(Duration::from_secs(1200)).success()
}

/// The `rustc` arguments for the libraries that this test run has built already.
///
/// Cargo would build them all again for a crate outside the workspace, since that selects other
/// features. Asked for the same selection as before, it builds nothing and says where they are.
fn built_libraries(packages: &[&str]) -> Vec<String> {
    let is_whole = env::var_os(SKIP_LIST_VARIABLE).is_some();
    let selection = if is_whole { WHOLE_SELECTION } else { ["--package", "leap-tests"] };
    let mut command = cargo();
    command.args(["test", "--no-run", "--message-format=json"]).args(selection);
    let messages = build(command.current_dir(CHECKOUT));
    let mut arguments = Vec::new();
    for message in messages.lines().map(|line| line.parse::<Value>().unwrap()) {
        let name = message["target"]["name"].as_str().unwrap_or_default();
        let files = message["filenames"].as_array().into_iter().flatten().filter_map(Value::as_str);
        if packages.iter().any(|package| package.replace('-', "_") == name) {
            for library in files.filter(|file| file.ends_with(".rlib")) {
                let folder = Path::new(library).parent().unwrap().display();
                arguments.push(format!("--extern={name}={library}"));
                arguments.push(format!("-Ldependency={folder}"));
            }
        }
    }
    arguments
}

/// Builds the crate in `folder` as its manifest says, into the programs `leap` and `tests` there.
fn build_crate(folder: &Path) {
    let ask = |arguments: &[&str]| {
        // Leap's own toolchain and settings are found from the checkout.
        let mut command = cargo();
        command.args(arguments).args(["--offline", "--manifest-path"]);
        build(command.arg(folder.join("Cargo.toml")).current_dir(CHECKOUT))
    };
    // It fails unless every dependency resolves.
    assert!(ask(&["tree", "--depth=1"]).contains("leap-sdk"));
    let metadata: Value = ask(&["metadata", "--no-deps", "--format-version=1"]).parse().unwrap();
    let package = &metadata["packages"][0];
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let dependencies = package["dependencies"].as_array().unwrap();
    let names = Vec::from_iter(dependencies.iter().map(|it| it["name"].as_str().unwrap()));
    let libraries = built_libraries(&names);
    let rustc = |target: &Value, output: &str, more: &[&str]| {
        let mut command = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
        command.args([&text(&target["src_path"]), "--crate-name", &text(&target["name"])]);
        command.args(["--edition", &text(&target["edition"]), "-Dwarnings", "-Cstrip=symbols"]);
        command.args(&libraries).args(more).arg("-o").arg(folder.join(output));
        build(command.arg("-L").arg(folder).current_dir(CHECKOUT));
    };
    let (library, program) = (&package["targets"][0], &package["targets"][1]);
    let name = text(&library["name"]);
    rustc(library, &format!("lib{name}.rlib"), &["--crate-type=lib"]);
    rustc(library, "tests", &["--test"]);
    rustc(program, &text(&program["name"]), &["--extern", &name]);
}

#[test]
fn a_new_service_builds_conforms_and_serves() {
    let author = Node::new("");
    author.leap(&["new-service", "my-tally", "--leap", CHECKOUT]).success();
    let folder = author.path("my-tally");
    build_crate(&folder);
    let tested = run(&mut Command::new(folder.join("tests"))).success();
    assert!(tested.contains("it_conforms ... ok"), "{tested}");

    let manifest = fs::read_to_string(folder.join("leap.toml")).unwrap();
    let mut node = Node::new(&manifest.replace("32KiB", "1")).with_binary(folder.join("leap"));
    assert!(node.leap(&["check"]).failure(2).contains("no write is below 512 bytes"));
    assert!(node.leap(&["types"]).success().contains("Counts large writes."));
    assert_eq!(node.json(&["types", "my-tally"])["keys"][1]["name"], "least");
    assert!(node.leap(&["schema"]).success().contains("Smaller writes are not counted."));

    let port = leap_tests::free_port();
    node.write_manifest(&format!("node.metrics = '127.0.0.1:{port}'\n{manifest}"));
    node.run();
    let mut disk = Disk::open(node.path("demo.sock")).unwrap();
    disk.write(0, &[7; 64 << 10]).unwrap();
    disk.write(0, &[7; 512]).unwrap();
    assert!(disk.read(0, 64 << 10).unwrap() == [7; 64 << 10]);
    let count =
        || node.json(&["status"])["stores"]["demo/my-tally"]["metrics"]["large_writes"].as_f64();
    assert_eq!(count(), Some(1.0));
    let metrics = leap_tests::http(port, "GET /metrics");
    assert!(
        metrics.contains(r#"my_tally_large_writes_total{store="demo/my-tally"} 1"#),
        "{metrics}"
    );
    assert_eq!(node.json(&["control", "demo/my-tally", "reset"]), json!({ "was": 1 }));
    assert_eq!(count(), Some(0.0));
}

#[test]
fn bad_names_and_sources_are_refused_and_nothing_is_overwritten() {
    let node = Node::new("");
    for name in ["", "Tally", "1st", "../up", "a b", "a--b", "a-", "é", &"a".repeat(33)] {
        assert!(node.leap(&["new-service", name]).failure(2).contains("lower-case letters"));
    }
    for name in ["memory", "disk"] {
        assert!(node.leap(&["new-service", name]).failure(2).contains("has a type of that name"));
    }
    assert!(node.leap(&["new-service", "a", "--leap", "."]).failure(2).contains("Leap's source"));
    assert_eq!(fs::read_dir(node.folder()).unwrap().count(), 1);

    let manifest = |name| fs::read_to_string(node.path(name).join("Cargo.toml")).unwrap();
    node.leap(&["new-service", "a", "--leap", "file:///a \"b\""]).success();
    assert!(node.leap(&["new-service", "a", "--leap", CHECKOUT]).failure(1).contains("exists"));
    assert!(manifest("a").contains(r#"leap-sdk = { git = "file:///a \"b\"" }"#));
    node.leap(&["new-service", "b"]).success();
    assert!(manifest("b").contains("leap-sdk = { path = \"/"));
}
