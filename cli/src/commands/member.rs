//! `leap member`.

use crate::connection::Connection;
use crate::failure::Outcome;
use crate::session::Session;
use clap::builder::NonEmptyStringValueParser;
use leap_runtime::control::api::ControlRequest;
use serde_json::json;

#[derive(clap::Subcommand)]
pub enum Member {
    /// Take a member out of service, unless the array cannot do without it
    Fail {
        #[command(flatten)]
        which: Which,
        /// Changes nothing: no data is destroyed, so nothing is asked
        #[arg(short, long)]
        yes: bool,
    },
    /// Let a member that was failed return
    Restore(Which),
}

#[derive(clap::Args)]
pub struct Which {
    /// The array
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    store: String,
    /// One of the stores in its `on` or `spares`
    member: String,
}

impl Member {
    pub fn run(self, session: &Session) -> Outcome {
        let (verb, outcome, Which { store, member }) = match self {
            Self::Fail { which, .. } => ("fail", "is out of", which),
            Self::Restore(which) => ("restore", "may return to", which),
        };
        Connection::open(session)?.control(ControlRequest {
            store: store.clone(),
            verb: verb.into(),
            arguments_json: json!({ "member": member }).to_string(),
            ..ControlRequest::default()
        })?;
        let report = json!({ "store": store, "member": member, "failed": verb == "fail" });
        session.report(&report, &format!("`{member}` {outcome} `{store}`"))
    }
}
