//! The nodes' notices in etcd. They are only hints: a lender alone decides what it lends.

use super::channel::{connect, in_time};
use crate::control::api::RackNode;
use crate::manifest::RackSettings;
use etcd::{Grant, Keys, NewEntry, Renewal, kv_client::KvClient, lease_client::LeaseClient};
use prost::Message;
use std::collections::BTreeMap;
use tonic::Status;
use tonic::transport::Channel;
use uuid::Uuid;

mod etcd {
    tonic::include_proto!("etcdserverpb");
}

/// How many notices a placement looks at first, so that its cost does not grow with the rack.
pub const SAMPLE: usize = 16;
/// A node's notice is in two parts, since placements need only the small one.
const PARTS: [&str; 2] = ["spare", "leases"];

pub struct Billboard {
    rack: RackSettings,
    channel: Option<Channel>,
    /// The etcd lease that the parts hang on, and what they hold.
    lease: Option<i64>,
    posted: [Option<Vec<u8>>; 2],
}

impl Billboard {
    pub fn new(rack: &RackSettings) -> Self {
        Self { rack: rack.clone(), channel: None, lease: None, posted: Default::default() }
    }

    /// Keeps a node's notice up for another `ttl`. Only what has changed is written.
    pub async fn post(&mut self, mut node: RackNode) -> Result<(), String> {
        let lease = self.renew().await?;
        let leases = RackNode { leases: std::mem::take(&mut node.leases), ..RackNode::default() };
        for (index, value) in [&node, &leases].map(Message::encode_to_vec).into_iter().enumerate() {
            if self.posted[index].as_ref() != Some(&value) {
                let entry = NewEntry { key: self.key(index, &node.uuid), value, lease };
                self.ask(async |etcd| KvClient::new(etcd).put(entry.clone()).await).await?;
                self.posted[index] = Some(entry.value);
            }
        }
        Ok(())
    }

    async fn renew(&mut self) -> Result<i64, String> {
        if let Some(lease) = self.lease {
            let renew = async |etcd| {
                let once = futures_util::stream::iter([Renewal { lease }]);
                LeaseClient::new(etcd).lease_keep_alive(once).await?.into_inner().message().await
            };
            if self.ask(renew).await?.is_some_and(|term| term.seconds > 0) {
                return Ok(lease);
            }
        }
        let grant = Grant { seconds: self.rack.ttl.0.as_secs() as i64 };
        let term = self.ask(async |etcd| LeaseClient::new(etcd).lease_grant(grant).await).await?;
        self.posted = Default::default();
        Ok(*self.lease.insert(term.into_inner().lease))
    }

    /// What some nodes can spare: those that follow a random place in the circle of their ids.
    pub async fn sample(&mut self) -> Result<Vec<RackNode>, String> {
        let start = Uuid::new_v4().to_string();
        let mut found = self.read(0, [&start, "~"], SAMPLE).await?;
        if found.len() < SAMPLE {
            found.extend(self.read(0, ["", &start], SAMPLE - found.len()).await?);
        }
        Ok(found.into_values().collect())
    }

    /// Every node's notice, with or without its leases.
    pub async fn all(&mut self, with_leases: bool) -> Result<Vec<RackNode>, String> {
        let mut nodes = self.read(0, ["", "~"], 0).await?;
        if with_leases {
            for (uuid, part) in self.read(1, ["", "~"], 0).await? {
                nodes.entry(uuid).and_modify(|node| node.leases = part.leases);
            }
        }
        Ok(nodes.into_values().collect())
    }

    async fn read(
        &mut self,
        part: usize,
        ids: [&str; 2],
        most: usize,
    ) -> Result<BTreeMap<String, RackNode>, String> {
        let [first, end] = ids.map(|id| self.key(part, id));
        let keys = Keys { first, end, most: most as i64, may_be_stale: true };
        let range = async |etcd| {
            KvClient::new(etcd).max_decoding_message_size(usize::MAX).range(keys.clone()).await
        };
        let entries = self.ask(range).await?.into_inner().entries.into_iter();
        let notices = entries.filter_map(|it| {
            Some((it.key.rsplit('/').next()?.into(), RackNode::decode(&*it.value).ok()?))
        });
        Ok(notices.collect())
    }

    fn key(&self, part: usize, uuid: &str) -> String {
        format!("/leap/{}/{}/{uuid}", self.rack.name, PARTS[part])
    }

    /// Asks the member that answered last, and then each of the others.
    async fn ask<T>(
        &mut self,
        call: impl AsyncFn(Channel) -> Result<T, Status>,
    ) -> Result<T, String> {
        if let Some(channel) = self.channel.take()
            && let Ok(answer) = in_time(call(channel.clone())).await
        {
            self.channel = Some(channel);
            return Ok(answer);
        }
        let (mut endpoints, mut problems) = (self.rack.endpoints.clone(), Vec::new());
        fastrand::shuffle(&mut endpoints);
        for url in endpoints {
            let attempt = async {
                let channel = connect(&self.rack, &url).await?;
                in_time(call(channel.clone())).await.inspect(|_| self.channel = Some(channel))
            };
            match attempt.await {
                Ok(answer) => return Ok(answer),
                Err(problem) => problems.push(format!("{url}: {problem}")),
            }
        }
        problems.sort();
        Err(format!("cannot reach etcd: {}", problems.join("; ")))
    }
}
