//! Shell completions and man pages, made from the command line's own description.

use crate::failure::Outcome;
use crate::{Arguments, terminal};
use clap::CommandFactory;
use std::path::Path;

pub fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public_commands(), "leap", &mut script);
    terminal::print_exactly(&String::from_utf8_lossy(&script))
}

pub fn man_pages(folder: &Path) -> Outcome {
    Ok(clap_mangen::generate_to(public_commands(), folder)?)
}

/// The generators would list hidden ones too.
fn public_commands() -> clap::Command {
    let all = Arguments::command();
    clap::Command::new("leap")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|it| !it.is_hide_set()))
}
