//! Manifests with one drive, at `d.sock`, on a random stack of stores.

use fastrand::Rng;

/// Every such drive is at least this large.
pub const SPAN_BYTES: u64 = 2 << 20;

/// What a stack can be topped with. The first [`ANYWHERE`] can also stand lower down.
pub const TOPS: [&str; 24] = [
    "pass",
    "priority",
    "deadline",
    "limit",
    "slice",
    "encrypt",
    "cache",
    "checksum",
    "mirror",
    "raid0",
    "raid5",
    "raid6",
    "spill",
    "dedup",
    "compress",
    "versioned",
    "memory",
    "file",
    "object",
    "compress on object",
    "csal",
    "ftl",
    "pool",
    "afa",
];
const ANYWHERE: usize = 15;

/// A stack of at most `depth` layers over its back ends. It needs a file `key`.
pub fn random_manifest(top: &str, depth: u32, random: &mut Rng) -> String {
    let mut stack = Stack { random, manifest: String::new() };
    let on = stack.add(top, depth);
    let size = if top == "pool" { "size = '1TiB'," } else { "" };
    stack.manifest + &format!("drive.d = {{ on = '{on}', {size} attach = ['vfio-user:d.sock'] }}\n")
}

struct Stack<'a> {
    random: &'a mut Rng,
    manifest: String,
}

impl Stack<'_> {
    fn any(&mut self, depth: u32) -> String {
        let kinds = if depth == 0 { &["memory", "file"] } else { &TOPS[..ANYWHERE] };
        let kind = kinds[self.random.usize(..kinds.len())];
        self.add(kind, depth)
    }

    /// Adds a store and all below it, and returns its name. Types that keep much of their store
    /// for themselves stand right on a back end, so that enough is left.
    fn add(&mut self, kind: &str, depth: u32) -> String {
        let lower = depth.saturating_sub(1);
        let keys = match kind {
            "memory" => "size = '16MiB'".into(),
            "file" => format!("path = '{}.img', size = '16MiB'", self.random.u32(..)),
            "object" => "url = 'file://bucket', size = '16MiB'".into(),
            "pass" | "priority" | "deadline" | "pool" => format!("on = '{}'", self.any(lower)),
            "limit" => format!("on = '{}', iops = 200_000", self.any(lower)),
            "slice" => {
                format!(
                    "on = '{}', offset = '1MiB', size = '{}MiB'",
                    self.any(lower),
                    10 - 2 * depth
                )
            }
            "encrypt" => format!("on = '{}', key_file = 'key'", self.any(lower)),
            "cache" => format!("on = '{}', size = '1MiB', mode = 'write-back'", self.any(lower)),
            "checksum" | "compress" | "versioned" => format!("on = '{}'", self.any(0)),
            "compress on object" => {
                let keys = format!("on = '{}'", self.add("object", 0));
                return self.store("compress", &keys);
            }
            "mirror" => format!("on = {:?}", [lower; 2].map(|it| self.any(it))),
            "raid0" => format!("on = {:?}, chunk = '4KiB'", [lower; 2].map(|it| self.any(it))),
            "raid5" | "raid6" => {
                format!("on = {:?}, chunk = '4KiB'", [0; 4].map(|it| self.any(it)))
            }
            "afa" => {
                let member = |_| format!("on = '{}'", self.any(0));
                let on = [0; 4].map(member).map(|keys| self.store("parity", &keys));
                format!("on = {on:?}, chunk = '16KiB'")
            }
            "dedup" => {
                format!("on = {:?}, replica_budget = '256KiB'", [0; 2].map(|it| self.any(it)))
            }
            // The span lies on both tiers.
            "spill" => {
                let near = format!("on = '{}', offset = 0, size = '2560KiB'", self.any(0));
                let on = [self.store("slice", &near), self.any(0)];
                format!("on = {on:?}, size = '12MiB', extent = '64KiB'")
            }
            // These two are little larger than the span, so they are always collecting garbage.
            "csal" => {
                let dense = self.store("file", "path = 'dense.img', size = '4MiB'");
                format!("on = '{dense}', cache = '{}'", self.store("memory", "size = '2MiB'"))
            }
            "ftl" => {
                let ssd = "mode = 'zoned', size = '4MiB', zone_size = '64k', delays = false";
                format!("on = '{}'", self.store("flash", ssd))
            }
            _ => panic!("no stack has a `{kind}`"),
        };
        self.store(kind, &keys)
    }

    fn store(&mut self, kind: &str, keys: &str) -> String {
        let name = format!("s{}", self.manifest.lines().count());
        self.manifest += &format!("store.{name} = {{ type = '{kind}', {keys} }}\n");
        name
    }
}
