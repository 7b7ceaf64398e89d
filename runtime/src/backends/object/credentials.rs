//! The variables that say who we are, from a file or else the environment.

use leap_sdk::{Setup, SetupError};
use std::io::Read;
use std::path::Path;

const MAX_BYTES: u64 = 64 << 10;

/// It is not `Debug`, and no message repeats a line of the file.
pub struct Variables(Option<Vec<(String, String)>>);

impl Variables {
    /// Takes a shell's `NAME=value` lines, or those of one profile of `~/.aws/credentials`.
    pub fn read(file: Option<&Path>) -> Setup<Self> {
        let Some(path) = file else { return Ok(Self(None)) };
        let (mut text, mut pairs) = (String::new(), Vec::<(String, String)>::new());
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES).read_to_string(&mut text))
            .map_err(|error| SetupError::new(format!("cannot read {path:?}: {error}")))?;
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim))
        {
            if line.is_empty() || line.starts_with(['#', ';', '[']) {
                continue;
            }
            let refuse = |problem| SetupError::new(format!("line {number} of {path:?} {problem}"));
            let pair = line.trim_start_matches("export ").split_once('=');
            let (name, value) = pair.ok_or_else(|| refuse("is not NAME=value"))?;
            let name = name.trim().to_ascii_uppercase();
            if pairs.iter().any(|(other, _)| *other == name) {
                return Err(refuse("repeats a name: keep one profile in the file"));
            }
            pairs.push((name, value.trim().trim_matches(['"', '\'']).into()));
        }
        Ok(Self(Some(pairs)))
    }

    /// The first of these that is set.
    pub fn get(&self, names: &[&str]) -> Setup<Option<String>> {
        for name in names {
            let value = match &self.0 {
                Some(pairs) => pairs.iter().find(|pair| pair.0 == *name).map(|pair| pair.1.clone()),
                None => std::env::var(name).ok(),
            };
            match value.as_deref().unwrap_or_default().trim() {
                "" => {}
                value if value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                    return Ok(Some(value.into()));
                }
                _ => {
                    return Err(SetupError::new(format!(
                        "{name} holds a space or a strange character"
                    )));
                }
            }
        }
        Ok(None)
    }

    pub fn lack(&self, names: &str) -> SetupError {
        let source = if self.0.is_some() { "its `credentials_file`" } else { "the environment" };
        SetupError::new(format!("it has no credentials: {source} lacks {names}")).help(
            "set them in the environment or a `credentials_file`; \
             or, on a cloud's own machine, set `instance_credentials = true`",
        )
    }
}
