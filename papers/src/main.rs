//! Refreshes the experiments that are named, or else all.

fn main() -> anyhow::Result<()> {
    let names = Vec::from_iter(std::env::args().skip(1));
    leap_papers::run(&names, &leap_papers::Lab { seed: leap_papers::SEED, real: None })
}
