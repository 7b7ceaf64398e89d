//! What is measured. A new row is one more entry in [`all`].

use leap_initiator::load;

/// The drive under load, and its socket.
pub const DRIVE: &str = "busy";
pub const SOCKET: &str = "busy.sock";
/// Every node is given one.
pub const KEY_FILE: &str = "busy.key";
const COSTLESS: &str = "type = 'null', size = '64GiB', labels = true";
const IDLE_DRIVES: usize = 255;

#[derive(Clone)]
pub struct Case {
    pub name: &'static str,
    /// The case whose peers this one also runs against.
    pub family: &'static str,
    /// All but the `[node]` table.
    pub manifest: String,
    /// A socket in the node's folder, or a URL.
    pub target: String,
    pub load: load::Options,
    /// For a target that shows a published version: the socket of its store's writer.
    pub writer: Option<&'static str>,
    /// Sockets that get a client which does nothing, and how those clients attach.
    pub idle_sockets: Vec<String>,
    pub idle_style: leap_initiator::Options,
    pub baseline: Baseline,
    /// The least that Leap's rate should be, as a multiple of the baseline's.
    pub goal: Option<f64>,
    /// The least that it should be, whatever the baseline's.
    pub least_iops: Option<f64>,
}

/// What a goal is relative to.
#[derive(Clone)]
pub enum Baseline {
    /// Whatever `--peer` names.
    Peer,
    /// fio on this file in the node's folder.
    Fio(&'static str),
    /// The same manifest in virtual time. The goal is then a limit on both sides.
    Simulated,
    /// Another node.
    Leap(Box<Case>),
}

pub fn all() -> Vec<Case> {
    let null = case("null", drive(DRIVE, "null", ""), 1.5);
    let memory = case("memory", drive(DRIVE, "memory", ""), 1.4);
    let passes = format!("chain = [{}]", r#"{ type = "pass" },"#.repeat(8));
    let file = Case {
        baseline: Baseline::Fio("busy.img"),
        ..case("file", drive(DRIVE, "file", ""), 0.97)
    };
    let mut trapped = Case { name: "null-trapped", goal: None, ..null.clone() };
    trapped.load.trapped = true;
    let tcp = over_tcp("tcp", load::Pattern::RandomRead);
    let timed = Case {
        load: load::Options { depth: 32, ..load::Options::default() },
        baseline: Baseline::Simulated,
        ..case("flash-timed", flash(""), 0.9)
    };
    let mirror = case("mirror", mirrored(), 1.2);
    let writes = load::Options { pattern: load::Pattern::RandomWrite, ..load::Options::default() };
    let engine =
        Case { least_iops: Some((11.4e9_f64 / 65536.0).ceil()), ..afa("afa", COSTLESS, "") };
    vec![
        null.clone(),
        at_depth_1("null-depth1", &null, 1.0),
        trapped,
        memory.clone(),
        at_depth_1("memory-depth1", &memory, 1.0),
        case("pass8", drive(DRIVE, "null", &passes), 5.0),
        layered("encrypt", &format!("type = 'encrypt', key_file = '{KEY_FILE}'"), &memory, None),
        layered("checksum", "type = 'checksum'", &memory, Some(0.7)),
        layered("priority", "type = 'priority'", &memory, Some(0.9)),
        layered("deadline", "type = 'deadline'", &memory, Some(0.72)),
        // Filling the drive fills the cache.
        layered("cache-hit", "type = 'cache', size = '1100MiB'", &memory, Some(0.8)),
        at_least("flash", flash("delays = false"), load::Pattern::RandomRead, 1e6),
        at_least("flash-write", flash("delays = false"), load::Pattern::RandomWrite, 1e6),
        timed.clone(),
        at_depth_1("flash-depth1", &timed, 0.9),
        mirror.clone(),
        Case { name: "mirror-write", load: writes, ..mirror.clone() },
        Case {
            baseline: Baseline::Leap(Box::new(memory.clone())),
            ..case("mirror-read", mirror.manifest, 0.9)
        },
        versioned("version-pinned", &memory, true),
        versioned("version-latest", &memory, false),
        spill("spill-near", &memory, load::Pattern::RandomRead),
        spill("spill-write", &memory, load::Pattern::RandomWrite),
        dedup("dedup-write"),
        at_least("csal", csal(10), load::Pattern::RandomWrite, 5e5),
        at_least("csal-roomy", csal(50), load::Pattern::RandomWrite, 5e5),
        file.clone(),
        at_depth_1("file-depth1", &file, 0.97),
        crowded("crowd", &null, leap_initiator::Options::QEMU),
        crowded("crowd-mapped", &null, leap_initiator::Options::SPDK),
        whole_stripes("raid5-write", with_parity("raid5", 5)),
        against("raid5-read", with_parity("raid5", 5), &memory),
        against("raid6-read", with_parity("raid6", 6), &memory),
        engine.clone(),
        Case {
            baseline: Baseline::Leap(Box::new(afa("afa-no-offload", COSTLESS, "offload = false"))),
            ..Case { name: "afa-offload", goal: Some(1.5), least_iops: None, ..engine }
        },
        afa("afa-memory", "type = 'memory', size = '1GiB'", ""),
        tcp.clone(),
        Case { family: "tcp", ..over_tcp("tcp-write", load::Pattern::RandomWrite) },
        at_depth_1("tcp-depth1", &tcp, 1.0),
    ]
}

pub fn idle_manifest() -> String {
    drive(DRIVE, "file", "")
}

/// 4 KiB random reads at depth 128.
pub fn case(name: &'static str, manifest: String, goal: f64) -> Case {
    Case {
        name,
        family: name,
        manifest,
        target: SOCKET.into(),
        load: load::Options::default(),
        writer: None,
        idle_sockets: Vec::new(),
        idle_style: leap_initiator::Options::QEMU,
        baseline: Baseline::Peer,
        goal: Some(goal),
        least_iops: None,
    }
}

/// A case whose goal is a rate.
fn at_least(name: &'static str, manifest: String, pattern: load::Pattern, iops: f64) -> Case {
    let load = load::Options { pattern, ..load::Options::default() };
    Case { load, goal: None, least_iops: Some(iops), ..case(name, manifest, 0.0) }
}

/// Once the drive has been filled, garbage is collected from the first moments of a turn.
fn csal(spare: u32) -> String {
    format!(
        "store.fast = {{ type = 'memory', size = '64MiB' }}
         store.dense = {{ type = 'memory', size = '1GiB' }}
         store.top = {{ type = 'csal', on = 'dense', cache = 'fast', spare = {spare} }}
         drive.{DRIVE} = {{ on = 'top', block_size = 4096, attach = ['vfio-user:{SOCKET}'] }}"
    )
}

fn flash(keys: &str) -> String {
    drive(DRIVE, "flash", "").replace("size =", &format!("{keys}\nsize ="))
}

/// A `null` drive on a loopback port.
fn over_tcp(name: &'static str, pattern: load::Pattern) -> Case {
    let target = format!("tcp://127.0.0.1:{}", leap_tests::free_port());
    let manifest = drive(DRIVE, "null", "").replace(&format!("vfio-user:{SOCKET}"), &target);
    let load = load::Options { pattern, ..load::Options::default() };
    Case { target, load, ..case(name, manifest, 1.2) }
}

/// A drive of 1 GiB on two `memory` stores, which each keep 1 MiB for the mirror's records.
fn mirrored() -> String {
    let members = ["a", "b"].map(|it| format!("[store.{it}]\ntype = 'memory'\nsize = '1025MiB'\n"));
    drive(DRIVE, "mirror", "").replace("size = '1GiB'", "on = ['a', 'b']") + &members.concat()
}

/// One layer over `memory`, against that alone.
fn layered(name: &'static str, keys: &str, memory: &Case, goal: Option<f64>) -> Case {
    let manifest = drive(DRIVE, "memory", &format!("chain = [{{ {keys} }}]"));
    let baseline = Baseline::Leap(Box::new(memory.clone()));
    Case { name, family: name, manifest, baseline, goal, ..memory.clone() }
}

/// A drive of 1 GiB in stripes of 128 KiB. Each `memory` store keeps 5 MiB for records and a journal.
fn with_parity(level: &str, count: usize) -> String {
    let names = &["a", "b", "c", "d", "e", "f"][..count];
    let members =
        names.iter().map(|it| format!("[store.{it}]\ntype = 'memory'\nsize = '261MiB'\n"));
    let keys = format!("on = {names:?}\nchunk = '32KiB'");
    drive(DRIVE, level, "").replace("size = '1GiB'", &keys) + &String::from_iter(members)
}

fn whole_stripes(name: &'static str, manifest: String) -> Case {
    let mut case = case(name, manifest, 1.2);
    (case.load.pattern, case.load.io_bytes, case.load.depth) =
        (load::Pattern::RandomWrite, 128 << 10, 32);
    case
}

/// Writes of 64 KiB to a drive of 1 GiB, on an array of four and one with those members.
fn afa(name: &'static str, member: &str, keys: &str) -> Case {
    let names = ["a", "b", "c", "d", "e"];
    let manifest = format!(
        "{}[store.array]\ntype = 'afa'\non = {names:?}\nmap_cache = '64MiB'\n{keys}\n\
         [drive.{DRIVE}]\non = 'array'\nsize = '1GiB'\nblock_size = 4096\nattach = ['vfio-user:{SOCKET}']",
        names.map(|it| format!("[store.{it}]\n{}\n", member.replace(", ", "\n"))).concat()
    );
    let mut case = Case { goal: None, ..whole_stripes(name, manifest) };
    case.load.io_bytes = 64 << 10;
    case
}

/// An array's healthy reads, against a bare member's.
fn against(name: &'static str, manifest: String, member: &Case) -> Case {
    Case { baseline: Baseline::Leap(Box::new(member.clone())), ..case(name, manifest, 0.9) }
}

/// The writer of a `versioned` store over `memory`, or a reader that `is_pinned`.
fn versioned(name: &'static str, memory: &Case, is_pinned: bool) -> Case {
    let manifest = format!(
        "[store.ram]\ntype = 'memory'\nsize = '2200MiB'\n[store.log]\ntype = 'versioned'\non = 'ram'\n\
         [drive.writer]\non = 'log'\nsize = '1GiB'\nattach = ['vfio-user:writer.sock']\n\
         [drive.{DRIVE}]\non = 'log'\nsize = '1GiB'\nattach = ['vfio-user:{SOCKET}']\n\
         read_only = true\nversion = 'published'\n"
    );
    let case = Case { manifest, ..layered(name, "", memory, Some(0.85)) };
    match is_pinned {
        true => Case { writer: Some("writer.sock"), ..case },
        false => Case { target: "writer.sock".into(), goal: None, ..case },
    }
}

/// A `spill` whose data is all near, against `memory` under the same load.
fn spill(name: &'static str, memory: &Case, pattern: load::Pattern) -> Case {
    let tier = |name| format!("[store.{name}]\ntype = 'memory'\nsize = '1200MiB'\n");
    let spill = drive(DRIVE, "spill", "").replace("'spill'", "'spill'\non = ['near', 'far']");
    let bare = Case { load: load::Options { pattern, ..memory.load.clone() }, ..memory.clone() };
    Case { manifest: spill + &tier("near") + &tier("far"), ..layered(name, "", &bare, Some(0.9)) }
}

/// Writes to a `dedup` that can share none of them.
fn dedup(name: &'static str) -> Case {
    let manifest = drive(DRIVE, "dedup", "").replace("'dedup'", "'dedup'\non = 'ram'")
        + "[store.ram]\ntype = 'memory'\nsize = '1400MiB'\n";
    let mut case = at_least(name, manifest, load::Pattern::RandomWrite, 200_000.0);
    case.load.unique = true;
    case
}

fn at_depth_1(name: &'static str, case: &Case, goal: f64) -> Case {
    let load = load::Options { depth: 1, ..case.load.clone() };
    Case { name, load, goal: Some(goal), ..case.clone() }
}

/// `alone` again, on a node that also has many idle drives, each with a client.
fn crowded(name: &'static str, alone: &Case, idle_style: leap_initiator::Options) -> Case {
    let names = || (0..IDLE_DRIVES).map(|index| format!("idle{index}"));
    let others: String = names().map(|name| drive(&name, "null", "")).collect();
    Case {
        idle_sockets: names().map(|name| name + ".sock").collect(),
        idle_style,
        baseline: Baseline::Leap(Box::new(alone.clone())),
        ..case(name, alone.manifest.clone() + &others, 0.9)
    }
}

/// A drive of 1 GiB on a store of its own, at `NAME.sock`. A file store is at `NAME.img`.
fn drive(name: &str, store_type: &str, drive_keys: &str) -> String {
    let path = if store_type == "file" { format!("path = '{name}.img'") } else { String::new() };
    format!(
        "[store.{name}-store]\ntype = '{store_type}'\nsize = '1GiB'\n{path}\n\
         [drive.{name}]\non = '{name}-store'\nattach = ['vfio-user:{name}.sock']\n{drive_keys}\n"
    )
}
