//! Stacks that are put together at random.

use super::{Check, Report};
use crate::ServiceType;
use fastrand::Rng;

const DISK: &str = "type = 'disk', size = SIZE";
const ZONED: &str = "type = 'disk', size = SIZE, zones = { size = '64k', channels = 4 }";

/// Ways to use some types, each the inside of a TOML inline table.
///
/// `SIZE` stands for the least that the store must hold. Each `BELOW` stands for a store of its
/// own, which holds twice that and 2 MiB more. `ZONED` stands likewise for an open-channel disk.
///
/// ```
/// let recipes = leap_sdk::testing::Recipes { types: &[], lines: &["type = 'disk', size = SIZE"] };
/// assert!(recipes.check_random_stack(1).operations > 0);
/// ```
#[derive(Clone, Copy)]
pub struct Recipes<'a> {
    /// The types that the lines name.
    pub types: &'a [ServiceType],
    /// For example `type = 'raid0', on = [BELOW, BELOW], chunk = '16k'`. A type that only exports is
    /// followed by `;` and the keys of a drive on it.
    pub lines: &'a [&'a str],
}

/// Adds a store and all that is below it to `stack`, and returns its name.
fn build(
    stack: &mut Vec<String>,
    size: u64,
    depth: u32,
    choose: &mut dyn FnMut(u32) -> String,
) -> String {
    let mut line = choose(depth).replace("SIZE", &size.to_string());
    while line.contains("BELOW") {
        let below = build(stack, 2 * size + (2 << 20), depth + 1, choose);
        line = line.replacen("BELOW", &format!("'{below}'"), 1);
    }
    if line.contains("ZONED") {
        let below = build(stack, 2 * size + (2 << 20), depth + 1, &mut |_| ZONED.into());
        line = line.replace("ZONED", &format!("'{below}'"));
    }
    let name = format!("s{}", stack.len());
    stack.push(match line.split_once(';') {
        Some((holder, keys)) => {
            format!("store.{name}s = {{ {holder} }}\ndrive.{name} = {{ on = '{name}s',{keys} }}")
        }
        None => format!("store.{name} = {{ {line} }}"),
    });
    name
}

impl Recipes<'_> {
    fn check(&self, mut choose: impl FnMut(u32) -> String) -> Check {
        let mut stack = Vec::new();
        build(&mut stack, 1 << 20, 0, &mut choose);
        Check::new(self.types, &stack.join("\n"))
    }

    /// A check of one line, straight over disks.
    pub fn alone(&self, line: &str) -> Check {
        self.check(|depth| if depth == 0 { line } else { DISK }.into())
    }

    /// Checks a stack up to three services deep. If its layers refuse each other's settings or
    /// geometry, the report is empty.
    pub fn check_random_stack(&self, seed: u64) -> Report {
        let mut random = Rng::with_seed(seed);
        let check = self.check(|depth| {
            let is_service = random.u32(..6) >= [0, 1, 3, 6][depth as usize];
            let line = is_service.then(|| self.lines[random.usize(..self.lines.len())]);
            // Few types stand on zones.
            line.filter(|line| depth == 0 || !line.contains("ZONED")).unwrap_or(DISK).into()
        });
        check.run_seed(seed).unwrap_or_default()
    }
}
