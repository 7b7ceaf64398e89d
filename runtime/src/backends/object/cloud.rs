//! S3 and Azure, through `object_store`. Trying again is left to the drive.

use super::client::{Client, Target};
use super::connector::fault_of;
use crate::backends::helper::{on_tokio, unblock};
use futures_util::StreamExt;
use leap_log::objects::{Bucket, Call, Fault, Reply};
use leap_sdk::Setup;
use leap_sdk::task::race;
use object_store::list::PaginatedListOptions;
use object_store::{GetOptions, PutMode, UpdateVersion};
use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;

const NAMES_IN_A_PAGE: usize = 256;

impl Target {
    async fn perform(&self, client: &dyn Client, call: Call) -> object_store::Result<Reply> {
        let path = |name: &str| self.prefix.clone().join(name);
        let mut reply = Reply::default();
        match call {
            Call::Get(name, range) => {
                let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
                let found = client.get_opts(&path(&name), options).await?;
                reply.tag = found.meta.e_tag.clone();
                reply.bytes = found.bytes().await?;
            }
            Call::Put(name, bytes) => {
                client.put_opts(&path(&name), bytes.into(), PutMode::Overwrite.into()).await?;
            }
            Call::Swap(name, bytes, old) => {
                let update =
                    |tag| PutMode::Update(UpdateVersion { e_tag: Some(tag), version: None });
                let mode = old.map_or(PutMode::Create, update);
                reply.tag = client.put_opts(&path(&name), bytes.into(), mode.into()).await?.e_tag;
            }
            Call::Delete(names) => {
                let paths = Vec::from_iter(names.iter().map(|name| Ok(path(name))));
                let mut outcomes = client.delete_stream(futures_util::stream::iter(paths).boxed());
                while let Some(outcome) = outcomes.next().await {
                    if !matches!(outcome, Err(object_store::Error::NotFound { .. })) {
                        outcome?;
                    }
                }
            }
            Call::List(page_token) => {
                let prefix =
                    if self.prefix.is_root() { String::new() } else { format!("{}/", self.prefix) };
                let (max_keys, delimiter) = (Some(NAMES_IN_A_PAGE), Some("/".into()));
                let options =
                    PaginatedListOptions { page_token, max_keys, delimiter, ..Default::default() };
                let page = client
                    .list_paginated(Some(&*prefix).filter(|it| !it.is_empty()), options)
                    .await?;
                let paths = page.result.objects.iter().map(|object| &object.location);
                // A console makes a folder by putting an object of that name.
                let names = paths.filter_map(|path| path.as_ref().strip_prefix(&prefix));
                reply.names = names.map(Into::into).collect();
                reply.tag = page.page_token.filter(|token| !token.is_empty());
            }
        }
        Ok(reply)
    }
}

pub struct Cloud {
    target: Arc<Target>,
    client: RefCell<Arc<dyn Client>>,
}

impl Cloud {
    pub async fn new(target: Target) -> Setup<Self> {
        let target = Arc::new(target);
        Ok(Self { client: Self::connect(target.clone()).await?.into(), target })
    }

    async fn connect(target: Arc<Target>) -> Setup<Arc<dyn Client>> {
        unblock(move || target.connect()).await
    }
}

impl Bucket for Cloud {
    fn call(&self, call: Call) -> Pin<Box<dyn Future<Output = Result<Reply, Fault>> + '_>> {
        let (target, client) = (self.target.clone(), self.client.borrow().clone());
        Box::pin(async move {
            // A call that is given up on must let go of its connection.
            let (_waiting, given_up) = tokio::sync::oneshot::channel::<()>();
            let work = async move { race(target.perform(&*client, call), given_up).await.ok() };
            let outcome = on_tokio(work).await.expect("it is still waited for").map_err(fault_of);
            // The file may have new credentials by now.
            if matches!(outcome, Err(Fault::Refused(_)))
                && self.target.keys.credentials_file.is_some()
                && let Ok(client) = Self::connect(self.target.clone()).await
            {
                self.client.replace(client);
            }
            outcome
        })
    }
}
