//! What `leap version` asks for.

use super::chain::VERSION;
use super::log::Log;
use super::pins::{LATEST, MAX_PINS, PUBLISHED, Pin, check_name, number_in};
use crate::layout::BLOCK;
use leap_sdk::persist::Change;
use leap_sdk::prelude::*;
use serde_json::{Value, json};
use std::rc::Rc;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Arguments {
    name: Option<String>,
    /// A version's number or a pin's name. By default, the latest version.
    at: Option<String>,
    /// The pin may exist already.
    r#move: bool,
}

fn wrong(problem: impl Into<String>) -> SetupError {
    SetupError::in_key("version", problem)
}

impl Log {
    pub async fn control(&self, verb: &str, arguments: Value) -> Setup<Value> {
        let arguments = Option::<Arguments>::deserialize(arguments);
        let Arguments { name, at, r#move } =
            arguments.map_err(|error| wrong(error.to_string()))?.unwrap_or_default();
        match (verb, name.as_deref()) {
            ("list", _) => Ok(self.list()),
            ("publish", _) => self.pin(Some(PUBLISHED), at.as_deref()).await,
            ("pin", Some(name)) if !r#move && self.pins.find(name).is_some() => {
                Err(SetupError::new(format!("there is a pin `{name}` already"))
                    .help("`--move` moves it"))
            }
            ("pin", name) => self.pin(name, at.as_deref()).await,
            ("unpin", name) => self.unpin(name.unwrap_or_default()).await.map(|()| Value::Null),
            _ => Err(SetupError::new("its commands are `list`, `pin`, `publish` and `unpin`")),
        }
    }

    fn list(&self) -> Value {
        let describe = |(name, pin): (&String, &Rc<Pin>)| json!({ "name": name, "version": pin.version().number, "readers": *pin.readers.borrow() });
        let mut pins = Vec::from_iter(self.pins.by_name.borrow().iter().map(describe));
        pins.sort_by_key(|pin| pin["version"].as_u64());
        let (log, free) = (self.logged.get() * BLOCK, self.free() * BLOCK);
        json!({ "latest": self.latest.get(), "pins": pins, "log_bytes": log, "free_bytes": free })
    }

    fn no_such_pin(&self, name: &str) -> SetupError {
        let names = Vec::from_iter(self.pins.by_name.borrow().keys().take(8).cloned());
        wrong(format!("no version is pinned as {name:?}"))
            .help(format!("`leap version pin` makes a pin; there are {}", names.join(", ")))
    }

    /// The number of a version that can still be read.
    fn resolve(&self, at: Option<&str>, latest: u64) -> Setup<u64> {
        let Some(at) = at.filter(|&at| at != LATEST) else { return Ok(latest) };
        match number_in(at) {
            None => self.pins.find(at).map(|it| it.version().number).ok_or(self.no_such_pin(at)),
            Some(number) if number > latest => {
                Err(wrong(format!("there is no version {number} yet: the latest is {latest}")))
            }
            // Version 0 is all zeroes, and needs no block.
            Some(number) if [0, latest].contains(&number) => Ok(number),
            Some(number) if self.pins.kept.has_any(number..number + 1) => Ok(number),
            Some(number) => Err(wrong(format!("version {number} was not pinned, and is gone"))
                .help("`leap version list` shows those that are kept")),
        }
    }

    /// Makes or moves a pin, durably. With no name, it gets the version's number.
    async fn pin(&self, name: Option<&str>, at: Option<&str>) -> Setup<Value> {
        name.map_or(Ok(()), check_name).map_err(wrong)?;
        let own_number = name.and_then(number_in);
        let at = at.or(own_number.and(name));
        let set = |change: &mut Change| {
            let version = match self.resolve(at, change.get(VERSION)?) {
                Ok(version) if own_number.is_none_or(|own| own == version) => version,
                Ok(_) => return Ok(Err(wrong("a number can only be the name of its own version"))),
                Err(error) => return Ok(Err(error)),
            };
            let name = name.map_or(version.to_string(), String::from);
            Ok(Ok((self.pins.set(change, &name, version)?, name, version)))
        };
        let (slot, name, version) = self.map.update(set).await.map_err(|error| match error {
            Error::Full => SetupError::new(format!("it has {MAX_PINS} pins, which is the most")),
            error => error.into(),
        })??;
        self.pins.note(&name, slot, version);
        self.map.flush().await?;
        Ok(json!({ "name": name, "version": version }))
    }

    async fn unpin(&self, name: &str) -> Setup {
        let pin = self.pins.find(name).ok_or_else(|| self.no_such_pin(name))?;
        if name == PUBLISHED {
            let error = SetupError::new(format!("`{PUBLISHED}` is always there"));
            return Err(
                error.help("publish the latest version, or version 0, to free what it holds")
            );
        } else if let Some(drive) = pin.readers.borrow().first() {
            let error = SetupError::new(format!("drive `{drive}` shows `{name}`"));
            return Err(
                error.help("take it out of the manifest first, or give it another `version`")
            );
        }
        drop(pin);
        Ok(self.pins.remove(&self.map, name).await?)
    }

    /// The pin that a drive's `version` names. A number is pinned, so that it outlives a restart.
    pub async fn pin_for_reader(self: &Rc<Self>, name: &str) -> Setup<Rc<Pin>> {
        if self.pins.find(name).is_none() && number_in(name).is_some() {
            self.pin(Some(name), None).await?;
            let (log, name) = (self.clone(), name.to_owned());
            self.context.on_failure(async move { _ = log.pins.remove(&log.map, &name).await });
        }
        self.pins.find(name).ok_or_else(|| self.no_such_pin(name))
    }
}
