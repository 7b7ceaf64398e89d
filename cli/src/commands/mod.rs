//! The commands. A new one is a module and a line in each list.

mod apply;
mod bench;
mod card;
mod check;
mod control;
mod demo;
mod format;
mod hypervisor;
mod images;
mod init;
mod manuals;
mod member;
mod new_service;
mod pools;
mod rack;
mod run;
mod scrub;
mod soc;
mod status;
mod top;
mod types;
mod upgrade;
mod version;

use crate::failure::Outcome;
use crate::session::Session;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Serve a drive, attach to it as a guest would, and measure it. Needs no manifest, root or VM
    Demo(demo::Demo),
    /// Write a starter manifest
    Init,
    /// Check the manifest, and draw each drive's stack
    Check,
    /// Serve the manifest's drives until SIGTERM or Ctrl-C
    Run {
        #[command(flatten)]
        placement: soc::Placement,
        #[command(flatten)]
        card: card::Card,
    },
    /// Be the host's half alone, for a runtime on a card (`run --host`)
    Glue(card::Glue),
    /// Print the QEMU arguments that attach drives to a guest
    QemuArgs(hypervisor::QemuArgs),
    /// Print the libvirt XML that attaches drives to a guest
    LibvirtXml(hypervisor::Drives),
    /// Put a load on a drive, as an ordinary NVMe host
    Bench(bench::Bench),
    /// Show the running node's health, space and traffic
    Status,
    /// Watch the rates and latencies of each drive and layer
    Top(top::Top),
    /// Make the running node match the manifest
    Apply(apply::Apply),
    /// Take, list, delete and roll back to the snapshots of a pool's drives
    #[command(subcommand)]
    Snapshot(pools::Snapshot),
    /// List and delete a pool's volumes
    #[command(subcommand)]
    Volume(pools::Volume),
    /// Write a raw image to a drive
    Import(images::Import),
    /// Make a raw image of a drive or a snapshot
    Export(images::Export),
    /// Replace the running node's program, while its guests go on
    Upgrade(upgrade::Upgrade),
    /// Read all of an array's members, and repair what is damaged
    Scrub(scrub::Scrub),
    /// Take an array's member out of service, or let it return
    #[command(subcommand)]
    Member(member::Member),
    /// See what the rack's nodes can spare and have lent, or end a lease
    #[command(subcommand)]
    Rack(rack::Rack),
    /// Wipe a store and format it
    Format(format::Format),
    /// List, pin and publish the versions of a `versioned` store
    #[command(subcommand)]
    Version(version::Version),
    /// Give a store one of its type's own commands
    Control(control::Control),
    /// List the types of store, or one type's keys
    Types(types::Types),
    /// Print a JSON Schema of the manifest, for editors
    Schema,
    /// Write a crate that adds a type of your own
    NewService(new_service::NewService),
    /// Print the script that completes `leap` commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder, for a package
    #[command(hide = true)]
    ManPages { folder: std::path::PathBuf },
    /// What `run` starts as its child
    #[command(hide = true)]
    Runtime(card::Card),
    /// What `glue` starts as its child
    #[command(hide = true)]
    Door(card::Glue),
    /// What `run --soc-vm` starts
    #[command(hide = true, subcommand)]
    Soc(soc::Process),
}

impl Command {
    pub fn run(self, session: &Session) -> Outcome {
        match self {
            Self::Demo(demo) => demo.run(session),
            Self::Init => init::run(session),
            Self::Check => check::run(session),
            Self::Run { placement, card } => run::node(session, &placement, &card),
            Self::Glue(glue) => glue.run(session),
            Self::QemuArgs(arguments) => arguments.run(session),
            Self::LibvirtXml(drives) => drives.libvirt_xml(session),
            Self::Bench(bench) => bench.run(session),
            Self::Status => status::run(session),
            Self::Top(top) => top.run(session),
            Self::Apply(apply) => apply.run(session),
            Self::Snapshot(snapshot) => snapshot.run(session),
            Self::Volume(volume) => volume.run(session),
            Self::Import(import) => import.run(session),
            Self::Export(export) => export.run(session),
            Self::Upgrade(upgrade) => upgrade.run(session),
            Self::Scrub(scrub) => scrub.run(session),
            Self::Member(member) => member.run(session),
            Self::Rack(rack) => rack.run(session),
            Self::Format(format) => format.run(session),
            Self::Version(version) => version.run(session),
            Self::Control(control) => control.run(session),
            Self::Types(types) => types.run(session),
            Self::Schema => types::schema(session),
            Self::NewService(new) => new.run(session),
            Self::Completions { shell } => manuals::completions(shell),
            Self::ManPages { folder } => manuals::man_pages(&folder),
            Self::Runtime(card) => card.apply().and_then(|()| run::runtime(session)),
            Self::Door(glue) => glue.door(),
            Self::Soc(process) => process.run(session),
        }
    }
}
