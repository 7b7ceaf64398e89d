use leap_sdk::testing::{check_fixtures, seeds};
use leap_services::{RECIPES, TYPES};

fn recipes_of(name: &str) -> impl Iterator<Item = &'static str> {
    let start = format!("type = '{name}'");
    RECIPES.lines.iter().copied().filter(move |line| line.starts_with(&start))
}

#[test]
fn every_type_that_keeps_data_has_a_recipe() {
    for name in TYPES.iter().map(|service| service.name).filter(|&name| name != "null") {
        assert!(recipes_of(name).next().is_some(), "{name} has none");
    }
}

/// `RECIPE=raid0` runs only the lines with that in them.
#[test]
fn each_recipe_conforms() {
    let wanted = std::env::var("RECIPE").unwrap_or_default();
    for line in RECIPES.lines.iter().filter(|line| line.contains(&wanted)) {
        RECIPES.alone(line).run();
    }
}

#[test]
fn random_stacks_conform() {
    let passed: Vec<_> = seeds(60).map(|seed| RECIPES.check_random_stack(seed).seeds).collect();
    assert!(2 * passed.iter().sum::<u64>() > passed.len() as u64, "most stacks were refused");
}

/// A write-back cache over larger blocks than the disk's; a `spill` that loses its kept memory
/// before a flush; arrays whose members change during an opening that is then killed; and a
/// `raid5` that loses a member before it has prepared what a mirror below never had written.
#[test]
fn rare_stacks_conform() {
    for seed in [900_170, 1980, 1_798_133_749_268, 1_798_143_855_838] {
        assert_eq!(RECIPES.check_random_stack(seed).seeds, 1);
    }
    for line in recipes_of("spill") {
        RECIPES.alone(line).run_seed(501_757).unwrap();
    }
}

/// Few seeds bring a power cut during a rebuild, or just before a loss of quorum.
#[test]
fn mirrors_conform_on_many_seeds() {
    for line in recipes_of("mirror") {
        RECIPES.alone(line).seeds(120).run();
    }
}

#[test]
fn stores_that_earlier_versions_made_still_open() {
    check_fixtures(TYPES, concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures"));
}
