//! The keys of each table, as the structs that they fill in describe them.

use super::drives::DriveKeys;
use super::{NodeSettings, RackSettings};
use leap_sdk::ServiceType;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde_json::{Value, json};

/// What makes a table's schema.
pub(super) type Describe = fn(&mut SchemaGenerator) -> Schema;

/// One key of a table.
#[derive(Clone, Debug, Serialize)]
pub struct Key {
    pub name: String,
    /// What it takes: `size`, `store`, `list of store`, `boolean`.
    pub takes: String,
    /// The words that it takes, if it takes only some.
    pub choices: Vec<String>,
    pub required: bool,
    pub default: Option<Value>,
    pub description: String,
}

/// A type's manual.
#[derive(Clone, Debug, Serialize)]
pub struct Manual {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub description: String,
    /// It can stand in a `chain`.
    pub chains: bool,
    pub keys: Vec<Key>,
}

impl Manual {
    pub fn of(kind: &ServiceType) -> Self {
        let schema = generate(kind.schema);
        let keys = keys_in(&schema);
        let takes_one = |key: &Key| key.takes.split(" or ").any(|takes| takes == "store");
        let chains = keys.iter().any(|key| key.name == "on" && takes_one(key));
        let description = description(&schema);
        Self { name: kind.name, aliases: kind.aliases, description, chains, keys }
    }
}

fn generate(describe: Describe) -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    describe(&mut settings.into_generator()).to_value()
}

pub(super) fn keys(describe: Describe) -> Vec<Key> {
    keys_in(&generate(describe))
}

/// The schema itself, and each alternative in it.
fn alternatives(schema: &Value) -> Vec<&Value> {
    let nested = ["oneOf", "anyOf", "allOf"].into_iter().flat_map(|word| items(&schema[word]));
    std::iter::once(schema).chain(nested.flat_map(alternatives)).collect()
}

/// A list's items, or a lone value.
pub(super) fn items(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        one => std::slice::from_ref(one),
    }
}

fn keys_in(schema: &Value) -> Vec<Key> {
    let tables = alternatives(schema).into_iter().filter_map(|it| it["properties"].as_object());
    let key = |(name, key): (&String, &Value)| Key {
        name: name.clone(),
        takes: takes(key),
        choices: (alternatives(key).into_iter())
            .flat_map(|key| items(&key["enum"]).iter().chain(items(&key["const"])))
            .filter_map(|word| word.as_str().map(String::from))
            .collect(),
        required: items(&schema["required"]).iter().any(|required| required == name),
        default: Some(key["default"].clone()).filter(|default| !default.is_null()),
        description: description(key),
    };
    tables.flatten().map(key).collect()
}

fn takes(schema: &Value) -> String {
    let mut kinds = Vec::new();
    for schema in alternatives(schema) {
        for kind in items(&schema["type"]).iter().filter_map(Value::as_str) {
            kinds.push(match (schema["format"].as_str(), kind) {
                (_, "null") => continue,
                (Some(format @ ("store" | "size")), _) => format.into(),
                (Some("interval"), _) => "duration".into(),
                (_, "array") => format!("list of {}", takes(&schema["items"])),
                (_, "object") => "table".into(),
                (_, kind) => kind.to_string(),
            });
        }
    }
    kinds.dedup();
    kinds.join(" or ")
}

fn description(schema: &Value) -> String {
    let parts = ["title", "description"].into_iter().filter_map(|word| schema[word].as_str());
    let paragraphs = parts.flat_map(|text| text.split("\n\n")).map(|it| it.replace('\n', " "));
    paragraphs.collect::<Vec<_>>().join("\n\n")
}

/// A JSON Schema of whole manifests, for editors.
pub fn json_schema(types: &[ServiceType]) -> Value {
    let closed = |describe| {
        let mut schema = generate(describe);
        schema["additionalProperties"] = false.into();
        schema
    };
    let table = |kind: &ServiceType, in_chain: bool| {
        let mut schema = closed(kind.schema);
        schema["properties"]["type"] = json!({ "enum": ([&[kind.name], kind.aliases].concat()) });
        let mut required = [&["type".into()], items(&schema["required"])].concat();
        if let (true, Some(keys)) = (in_chain, schema["properties"].as_object_mut()) {
            keys.shift_remove("on");
            required.retain(|key| key != "on");
        }
        schema["required"] = required.into();
        schema
    };
    let stores: Vec<_> = types.iter().map(|kind| table(kind, false)).collect();
    let filters = types.iter().filter(|kind| Manual::of(kind).chains);
    let mut drive = closed(DriveKeys::json_schema);
    drive["properties"]["chain"]["items"] =
        json!({ "oneOf": filters.map(|kind| table(kind, true)).collect::<Vec<_>>() });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Leap manifest",
        "type": "object",
        "additionalProperties": false,
        "properties": {
            "node": closed(NodeSettings::json_schema),
            "rack": closed(RackSettings::json_schema),
            "store": { "type": "object", "additionalProperties": { "oneOf": stores } },
            "drive": { "type": "object", "additionalProperties": drive },
        },
    })
}
