//! `leap scrub`.

use crate::connection::Connection;
use crate::failure::{Failure, Outcome};
use crate::session::Session;
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use leap_runtime::control::api::ControlRequest;
use leap_sdk::Size;
use serde_json::Value;
use std::time::Duration;

const POLL_PERIOD: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Scrub {
    /// The array
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    store: String,
    /// Show its progress until it ends, and fail if it leaves damage behind
    #[arg(long)]
    wait: bool,
    /// Stop the scrub that is running
    #[arg(long, conflicts_with = "wait")]
    stop: bool,
}

fn number(report: &Value, key: &str) -> u64 {
    report[key].as_u64().unwrap_or_default()
}

impl Scrub {
    pub fn run(self, session: &Session) -> Outcome {
        let (mut node, store) = (Connection::open(session)?, &self.store);
        let report = self.ask(&mut node, if self.stop { "scrub-stop" } else { "scrub" })?;
        if self.stop {
            return session.report(&report, &format!("no scrub of `{store}` is running"));
        } else if !self.wait {
            let text = format!("scrubbing `{store}`; `leap status` shows how far it has come");
            return session.report(&report, &text);
        }
        let report = self.follow(&mut node, report)?;
        let [read, repaired, mismatched, lost] = ["total", "repaired", "mismatched", "lost"]
            .map(|name| Size(number(&report, &format!("{name}_bytes"))));
        let text = format!(
            "scrubbed {read} of `{store}`: {repaired} repaired, {mismatched} mismatched, {lost} lost"
        );
        if mismatched.0 + lost.0 > 0 {
            return Err(Failure::new(text));
        }
        session.report(&report, &text)
    }

    fn ask(&self, node: &mut Connection, verb: &str) -> Outcome<Value> {
        let (store, verb) = (self.store.clone(), verb.into());
        node.control(ControlRequest { store, verb, ..ControlRequest::default() })
    }

    /// Returns the last report. The bar is drawn only on a terminal.
    fn follow(&self, node: &mut Connection, mut report: Value) -> Outcome<Value> {
        let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}{msg}");
        let bar = ProgressBar::no_length().with_style(style.expect("the template is sound"));
        let (bar, earlier) =
            (bar.with_finish(indicatif::ProgressFinish::AndClear), number(&report, "finished"));
        while report["running"] == true {
            if report["blocked"] == true {
                return Err(Failure::new("the scrub waits until enough members are back"));
            }
            let left = report["left_seconds"].as_f64().map(Duration::from_secs_f64);
            bar.set_message(
                left.map_or(String::new(), |it| format!(", {} left", HumanDuration(it))),
            );
            bar.set_length(number(&report, "total_bytes"));
            bar.set_position(number(&report, "done_bytes"));
            std::thread::sleep(POLL_PERIOD);
            // A scrub goes on in the next runtime, which asking for the status waits for.
            report = self
                .ask(node, "scrub-status")
                .or_else(|_| node.status().and_then(|_| self.ask(node, "scrub-status")))?;
        }
        if number(&report, "finished") == earlier {
            return Err(Failure::new("the scrub was stopped before its end"));
        }
        Ok(report)
    }
}
