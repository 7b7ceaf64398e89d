//! The commands that a newcomer meets.

use leap_tests::{Node, needs, require, run};
use serde_json::{Value, json};
use std::process::Command;

const TWO_DRIVES: &str = r#"
store.ram = { type = "memory", size = "16MiB" }
store.left = { type = "slice", on = "ram", offset = 0, size = "8MiB" }
store.right = { type = "slice", on = "ram", offset = "8MiB", size = "8MiB" }
drive.web = { on = "left", chain = [{ type = "pass" }], attach = ["vfio-user:a b,'c\".sock"] }
drive.db = { on = "right", attach = ["vfio-user:db.sock"] }
"#;

#[test]
fn the_demo_verifies_data_through_a_crash_and_leaves_nothing_behind() {
    let node = Node::new("not a manifest");
    let mut demo = node.command(&["demo", "--seconds", "0.3", "--json"]);
    let reports: Value = run(demo.env("TMPDIR", node.folder())).success().parse().unwrap();
    for load in ["verify", "crash"] {
        assert!(reports[load]["verified_reads"].as_u64().unwrap() > 0, "{reports}");
    }
    assert!(reports["latency"]["latency"]["p50_us"].as_f64().unwrap() > 0.0);
    assert_eq!(reports["crash"]["restarts"], 1);
    assert_eq!(node.folder().read_dir().unwrap().count(), 1);
}

#[test]
fn the_starter_manifest_is_served_and_never_overwritten() {
    let mut node = Node::new("mine");
    assert!(node.leap(&["init"]).failure(1).contains("exists already"));
    assert_eq!(std::fs::read_to_string(node.path("leap.toml")).unwrap(), "mine");
    std::fs::remove_file(node.path("leap.toml")).unwrap();
    node.leap(&["init"]).success();
    assert!(node.leap(&["check"]).success().contains("10 GiB"));
    assert_eq!(node.folder().read_dir().unwrap().count(), 1, "`check` makes no file");
    node.run();
    assert_eq!(node.json(&["status"])["drives"]["web"]["size_bytes"], 10_u64 << 30);
    node.stop();

    let starter = std::fs::read_to_string(node.path("leap.toml")).unwrap();
    node.write_manifest(
        &starter.replace("  # {", "{").replace("  # \"", "\"").replace("# met", "met"),
    );
    assert_eq!(node.json(&["check"])["drives"]["web"]["chain"], json!(["web/limit"]));
}

#[test]
fn check_draws_each_stack() {
    let drawing = Node::new(TWO_DRIVES).leap(&["check"]).success();
    let expected = r#"web           drive   8 MiB   vfio-user:a b,'c".sock
└─ web/pass   pass    8 MiB
   └─ left    slice   8 MiB   offset = 0
      └─ ram  memory  16 MiB
db            drive   8 MiB   vfio-user:db.sock
└─ right      slice   8 MiB   offset = "8MiB"
   └─ ram (see above)
"#;
    assert!(drawing.starts_with(expected), "{drawing}");
    assert!(drawing.ends_with("is valid: 2 drives and 4 stores\n"), "{drawing}");
}

#[test]
fn hypervisor_settings_hold_each_sockets_whole_path() {
    let node = Node::new(TWO_DRIVES);
    let folder = node.folder().canonicalize().unwrap();
    let pasted = node.leap(&["qemu-args", "web", "db", "--memory", "2g"]).success();
    let words = run(Command::new("sh").arg("-c").arg(format!("printf '%s\\n' {pasted}"))).success();
    let devices = words.lines().filter_map(|word| word.parse::<Value>().ok());
    let sockets: Vec<_> = devices.map(|mut device| device["socket"]["path"].take()).collect();
    assert_eq!(sockets, [json!(folder.join("a b,'c\".sock")), json!(folder.join("db.sock"))]);
    assert!(words.contains("size=2G"), "{words}");
    assert!(node.leap(&["libvirt-xml", "web"]).success().contains(r#"/a b,&apos;c\".sock"#));

    assert!(node.leap(&["qemu-args", "wbe"]).failure(2).contains("did you mean `web`?"));
    assert!(node.leap(&["qemu-args", "web", "-m", "2048"]).failure(2).contains("give a unit"));
    node.write_manifest(&TWO_DRIVES.replace("vfio-user:db.sock", "tcp://127.0.0.1:4420"));
    assert!(node.leap(&["qemu-args", "db"]).failure(2).contains("add \"vfio-user:db.sock\""));
}

#[test]
fn every_type_and_key_is_explained() {
    let node = Node::new("");
    for manual in node.json(&["types"]).as_array().unwrap() {
        for part in manual["keys"].as_array().unwrap().iter().chain([manual]) {
            assert!(part["description"] != "" && part["takes"] != "", "{part} in {manual}");
        }
    }
    let fault = node.leap(&["types", "FAULT"]).success();
    assert!(fault.contains("reads | writes | all") && fault.contains("default false"), "{fault}");
    assert!(node.leap(&["types", "slise"]).failure(2).contains("did you mean `slice`?"));
}

#[test]
fn the_schema_agrees_with_check_and_with_the_manual() {
    require!(JSON_SCHEMA);
    let node = Node::new("");
    let schema = node.json(&["schema"]);
    node.write("schema.json", schema.to_string());
    let manual = include_str!("../../docs/manifest.md");
    let example = manual.split("```").nth(1).unwrap().trim_start_matches("toml");
    let cases = [
        (TWO_DRIVES.to_string(), true),
        (example.to_string(), true),
        (example.replace("iops", "ipos"), false),
        (example.replace("path =", "# path ="), false),
        (example.replace("\"limit\"", "\"raid0\""), false),
        (example.to_string() + "doorbells = 'loud'", false),
    ];
    let validate = "import json, jsonschema, sys, tomllib
schema = json.load(open('schema.json'))
jsonschema.Draft7Validator.check_schema(schema)
print(jsonschema.Draft7Validator(schema).is_valid(tomllib.load(open('leap.toml', 'rb'))))";
    for (manifest, is_right) in cases {
        node.write_manifest(&manifest);
        assert_eq!(node.leap(&["check"]).status.success(), is_right, "{manifest}");
        let mut python = Command::new(needs::JSON_SCHEMA.folder().join("bin/python"));
        let verdict = run(python.args(["-c", validate]).current_dir(node.folder())).success();
        assert_eq!(verdict == "True\n", is_right, "{manifest}");
    }
    let tables = &schema["properties"];
    for table in [&tables["node"], &tables["drive"]["additionalProperties"]] {
        for key in table["properties"].as_object().unwrap().keys() {
            assert!(manual.contains(&format!("| `{key}` |")), "the manual lacks `{key}`");
        }
    }
}

#[test]
fn a_closed_pipe_is_no_failure_but_a_full_disk_is() {
    let node = Node::new(TWO_DRIVES);
    for arguments in [&["check"][..], &["schema"], &["types"], &["qemu-args", "db"], &["--help"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = node.command(arguments).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    assert_eq!(node.command(&["schema"]).stdout(full).output().unwrap().status.code(), Some(1));
}

#[test]
fn bench_reports_what_the_drive_did() {
    let mut node = Node::new(TWO_DRIVES);
    assert!(node.leap(&["bench", "db"]).failure(1).contains("leap run"));
    assert!(node.leap(&["bench", "bd"]).failure(2).contains("did you mean `db`?"));
    node.run();
    for wrong in [["--depth", "0"], ["--bs", "1000"], ["--seconds", "nan"], ["--rw", "up"]] {
        node.leap(&[&["bench", "db"], &wrong[..]].concat()).failure(2);
    }
    let report = node.json(&["bench", "vfio-user:db.sock", "--seconds", "0.1", "--bs", "8k"]);
    let reads = report["reads"].as_u64().unwrap();
    assert!(reads > 0);
    assert_eq!(node.json(&["status"])["stores"]["right"]["read_bytes"], reads * 8192);

    node.apply(&TWO_DRIVES.replace(r#""pass""#, r#""fault", fail = "reads""#)).success();
    assert!(
        node.leap(&["bench", "web", "--seconds", "0.1"]).failure(1).contains("the read at byte")
    );
}

#[test]
fn bench_and_format_ask_before_they_destroy_data() {
    let port = leap_tests::free_port();
    let mut node = Node::new(&format!(
        "store.disk = {{ type = 'file', path = 'disk.img' }}
         drive.web = {{ on = 'disk', attach = ['tcp://127.0.0.1:{port}'] }}"
    ));
    let mut image = vec![0; 8 << 20];
    image[512..520].copy_from_slice(b"EFI PART");
    node.write("disk.img", &image);
    let is_intact = |node: &Node| std::fs::read(node.path("disk.img")).unwrap() == image;
    node.run();
    let write = ["bench", "web", "--rw", "write", "--seconds", "0.1"];
    let error = node.leap(&write).failure(1);
    assert!(error.contains("a GPT partition table") && error.contains("--yes"), "{error}");
    node.leap(&["bench", "web", "--fill"]).failure(1);
    assert!(node.leap(&["format", "disk"]).failure(1).contains("--yes"));
    assert!(node.leap(&["format", "dsik", "--yes"]).failure(2).contains("did you mean `disk`?"));

    // `script` gives it a terminal.
    let answer = |word: &str, arguments: &[&str]| {
        let line =
            format!("echo {word} | script -qec '\"$LEAP\" {}' /dev/null", arguments.join(" "));
        let mut shell = Command::new("sh");
        run(shell
            .args(["-c", &line])
            .env("LEAP", leap_tests::leap_binary())
            .current_dir(node.folder()))
    };
    assert!(answer("n", &["format", "disk"]).stdout.contains("nothing was changed"));
    assert!(is_intact(&node));
    assert!(answer("y", &write).success().contains("Go on? [y/N]"));
    assert!(!is_intact(&node));
    node.leap(&write).success();
}
