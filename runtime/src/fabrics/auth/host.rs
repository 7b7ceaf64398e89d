//! The host's side of an exchange.

use super::group::{AS_HOST, GROUPS, Secret};
use super::{Agreement, Hash, Parties, verify};
use leap_os::random;
use leap_proto::fabrics::auth::{Message, Reason};
use std::io;

/// Proves the host's key, and has the controller prove its own if there is one.
pub async fn prove(
    parties: Parties<'_>,
    send: impl AsyncFn(Vec<u8>) -> io::Result<()>,
    receive: impl AsyncFn() -> io::Result<Vec<u8>>,
) -> io::Result<()> {
    let transaction = u16::from_le_bytes(random());
    let ask = async |message: Message| {
        send(message.encode(transaction)).await?;
        let bytes = receive().await?;
        match Message::decode(&bytes).map_err(failure)? {
            Message::TargetFailure(reason) => Err(failure(reason)),
            _ if Message::transaction(&bytes) != transaction => Err(failure(Reason::ORDER)),
            message => Ok(message),
        }
    };
    let hashes = Hash::ALL.map(|hash| hash as u8).to_vec();
    let Message::Challenge { hash, group, challenge, public } =
        ask(Message::Negotiate { hashes, groups: GROUPS.to_vec() }).await?
    else {
        return Err(failure(Reason::ORDER));
    };
    let hash = Hash::from_id(hash).filter(|hash| hash.bytes() == challenge.value.len());
    let hash = hash.ok_or(failure(Reason::HASH))?;
    let secret = Secret::new(group, &AS_HOST).map_err(failure)?;
    let shared = secret.shared(&public).await.map_err(failure)?;
    let agreement = Agreement { parties, transaction, hash, shared };

    let ours = parties.keys.controller.as_ref().map(|_| hash.challenge());
    let reply = Message::Reply {
        response: agreement.host_proof(&challenge),
        challenge: ours.clone(),
        public: secret.public().await.map_err(failure)?,
    };
    let Message::Accepted { response, .. } = ask(reply).await? else {
        return Err(failure(Reason::ORDER));
    };
    let Some(ours) = ours else { return Ok(()) };
    let expected = agreement.controller_proof(&ours).map_err(failure)?;
    let verdict = verify(&response.unwrap_or_default(), &expected);
    let last = verdict.map_or_else(Message::HostFailure, |()| Message::Confirmed);
    let sent = send(last.encode(transaction)).await;
    verdict.map_err(|_| io::Error::other("the target did not prove the controller's key")).and(sent)
}

fn failure(reason: Reason) -> io::Error {
    io::Error::other(format!("authentication failed: {reason}"))
}
