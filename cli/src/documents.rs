//! Reads YAML or JSON as people and their tools save it.

use std::{io::Read, path::Path};

use anyhow::{Context, bail};
use encoding_rs::UTF_8;
use serde_json::Value;

const MAX_FILE: u64 = 256 << 20;

/// `-` is standard input.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = if path == "-" {
        std::io::stdin().take(MAX_FILE + 1).read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
    };
    if read.with_context(|| format!("cannot read {}", path.display()))? as u64 > MAX_FILE {
        bail!("{} is over the limit of {} MiB", path.display(), MAX_FILE >> 20);
    }
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    // A byte-order mark of UTF-16 overrides the encoding.
    let (text, _, is_malformed) = UTF_8.decode(bytes);
    if is_malformed || text.contains('\0') {
        bail!("it is not text in UTF-8, or in UTF-16 with a byte-order mark");
    }
    // Files that were joined with `cat` each bring their own mark.
    Ok(text.replace("\r\n", "\n").replace("\n\u{feff}", "\n"))
}

/// The objects in the file: those of every document that is not empty, and the items of lists in their place.
pub fn parse(bytes: &[u8]) -> anyhow::Result<Vec<Value>> {
    let text = decode(bytes)?;
    let json: Result<Vec<Value>, _> = serde_json::Deserializer::from_str(&text).into_iter().collect();
    let documents = json.or_else(|_| {
        // The default budget is too small for the nodes of a large cluster. A snippet could show a Secret.
        let budget = serde_saphyr::budget! { max_events: usize::MAX, max_nodes: usize::MAX, max_total_scalar_bytes: MAX_FILE as usize, max_documents: 100_000 };
        serde_saphyr::from_multiple_with_options(&text, serde_saphyr::options! { budget: budget, with_snippet: false })
    })?;
    let mut objects = Vec::new();
    for (number, document) in (1..).zip(documents) {
        flatten(document, &mut objects).with_context(|| format!("document {number}"))?;
    }
    Ok(objects)
}

fn flatten(mut value: Value, objects: &mut Vec<Value>) -> anyhow::Result<()> {
    if value.is_null() {
        return Ok(());
    }
    anyhow::ensure!(value.is_object(), "it is not a Kubernetes resource");
    // A custom resource may have a kind such as AccessList. Unlike a list, it has a name.
    let is_named = value["metadata"]["name"].is_string() && value.get("items").is_none();
    let item_kind = value["kind"].as_str().and_then(|kind| kind.strip_suffix("List")).filter(|_| !is_named);
    let Some(of) = item_kind.map(str::to_owned) else {
        drop_nulls(&mut value);
        objects.push(value);
        return Ok(());
    };
    let items = match value.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        Some(Value::Null) => Vec::new(),
        _ => bail!("{}List: items: is missing, or is not a list", of.escape_debug()),
    };
    for mut item in items {
        // The API server leaves kind and version out of the items of a NodeList or the like.
        if let Some(fields) = item.as_object_mut().filter(|_| !of.is_empty()) {
            fields.entry("kind").or_insert(of.as_str().into());
            fields.entry("apiVersion").or_insert(value["apiVersion"].clone());
        }
        flatten(item, objects)?;
    }
    Ok(())
}

/// To the API server, a field that is null is one that is not there.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
