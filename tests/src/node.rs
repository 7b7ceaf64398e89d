//! A Leap node in a folder of its own, driven as a user would.

use crate::process::{Finished, Process, run, send_signal};
use crate::program::leap_binary;
use crate::wait::{PATIENCE, wait_for, wait_until};
use rustix::process::Signal;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

/// A temporary folder with a `leap.toml`, and perhaps a `leap run` in it.
pub struct Node {
    // Declared first, so that it is killed before its folder goes.
    process: Option<Process>,
    binary: PathBuf,
    folder: TempDir,
}

impl Node {
    /// A running node, ready for guests.
    #[track_caller]
    pub fn start(manifest: &str) -> Self {
        let mut node = Self::new(manifest);
        node.run();
        node
    }

    /// A node that does not run yet.
    pub fn new(manifest: &str) -> Self {
        Self::new_in(std::env::temp_dir(), manifest)
    }

    /// The same with its folder under `parent`, for when the file system matters.
    pub fn new_in(parent: impl AsRef<Path>, manifest: &str) -> Self {
        let folder = TempDir::with_prefix_in("leap-", parent).expect("a folder for the node");
        let node = Self { process: None, binary: leap_binary(), folder };
        node.write_manifest(manifest);
        node
    }

    /// Uses another build of `leap`.
    pub fn with_binary(mut self, binary: impl AsRef<Path>) -> Self {
        self.binary = std::path::absolute(binary).expect("the path of leap");
        self
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Where a relative path in the manifest leads.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder().join(name)
    }

    pub fn write_manifest(&self, manifest: &str) {
        self.write("leap.toml", manifest);
    }

    /// Replaces the manifest, and runs `leap apply`.
    #[track_caller]
    pub fn apply(&self, manifest: &str) -> Finished {
        self.write_manifest(manifest);
        self.leap(&["apply"])
    }

    /// Puts a file beside the manifest.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).expect("a file in the node's folder");
    }

    /// `leap ARGUMENTS` in the node's folder, for the caller to adjust and start.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(arguments).current_dir(self.folder()).env("NO_COLOR", "1");
        command
    }

    /// Runs `leap ARGUMENTS` to its end. Follow it with `.success()` or `.failure(code)`.
    #[track_caller]
    pub fn leap(&self, arguments: &[&str]) -> Finished {
        run(&mut self.command(arguments))
    }

    /// What `leap ARGUMENTS --json` reports.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        let text = run(self.command(arguments).arg("--json")).success();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error} in {text}"))
    }

    /// Starts `leap run`, for the first time or again, and waits until it is ready.
    #[track_caller]
    pub fn run(&mut self) {
        self.run_command(&mut self.command(&["run"]));
    }

    /// The same with other options, environment or user.
    #[track_caller]
    pub fn run_command(&mut self, command: &mut Command) {
        assert!(!self.is_running(), "the node already runs");
        let process = self.process.insert(Process::spawn(command));
        process.wait_until(PATIENCE, "`ready`", || {
            process.stdout().lines().any(|line| line.starts_with("ready"))
        });
    }

    pub fn is_running(&self) -> bool {
        self.process.as_ref().is_some_and(Process::is_running)
    }

    /// All that the latest `leap run` has printed.
    pub fn log(&self) -> String {
        self.process().stdout() + &self.process().stderr()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        let what = format!("{text:?} in the node's log");
        self.process().wait_until(PATIENCE, &what, || self.log().contains(text));
    }

    /// The process of `leap run`, which is the glue.
    pub fn pid(&self) -> u32 {
        self.process().pid()
    }

    /// The glue's child. While one runtime replaces another, this waits until there is just one.
    #[track_caller]
    pub fn runtime_pid(&self) -> u32 {
        wait_for("a runtime process", || match self.process().children()[..] {
            [pid] => Some(pid),
            _ => None,
        })
    }

    /// Kills the runtime alone, and waits until it is gone.
    #[track_caller]
    pub fn kill_runtime(&self) {
        let pid = self.runtime_pid();
        send_signal(pid, Signal::KILL);
        wait_until("the runtime to die", || !self.process().children().contains(&pid));
    }

    /// Stops the node with SIGTERM, which must end it cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.terminate().success();
    }

    /// Sends SIGTERM, and waits for the node to end in any way.
    pub fn terminate(&mut self) -> Finished {
        assert!(self.is_running(), "the node ended by itself");
        send_signal(self.pid(), Signal::TERM);
        self.process.as_mut().expect("it runs").wait(PATIENCE)
    }

    /// Kills glue and runtime together, so that all they held in memory is lost.
    pub fn kill(&mut self) {
        self.process.as_mut().expect("the node was never started").kill();
    }

    fn process(&self) -> &Process {
        self.process.as_ref().expect("the node was never started")
    }
}
