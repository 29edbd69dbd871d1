//! A JSON patch for a pod, built up step by step.

use std::collections::BTreeMap;

use serde_json::{Value, json};

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Each with its path.
pub fn containers(pod: &Value) -> impl Iterator<Item = (String, &Value)> {
    let of = move |field| {
        (0..).zip(list(&pod["spec"][field])).map(move |(index, it)| (format!("/spec/{field}/{index}"), it))
    };
    ["containers", "initContainers"].into_iter().flat_map(of)
}

/// The list with commas between, with those of `more` that it lacks. `None` if it has them all.
pub fn merged(present: &str, more: &[String]) -> Option<String> {
    let mut all = Vec::from_iter(present.split(',').map(str::trim).filter(|item| !item.is_empty()));
    let before = all.len();
    for item in more {
        if !all.contains(&item.as_str()) {
            all.push(item);
        }
    }
    (all.len() > before).then(|| all.join(","))
}

/// Paths are those of the pod as it came, so change containers before adding or moving one.
pub struct Edit<'a> {
    pub pod: &'a Value,
    operations: Vec<Value>,
    annotations: BTreeMap<&'static str, String>,
}

impl<'a> Edit<'a> {
    pub fn new(pod: &'a Value) -> Self {
        Self { pod, operations: Vec::new(), annotations: BTreeMap::new() }
    }

    /// Sets a field of an object.
    pub fn set(&mut self, path: &str, value: impl Into<Value>) {
        self.operations.push(json!({"op": "add", "path": path, "value": value.into()}));
    }

    /// Adds `items` to the list at `path`, before the index `place` or, with `-`, at its end.
    pub fn insert(&mut self, path: &str, place: &str, items: Vec<Value>) {
        if self.pod.pointer(path).is_some_and(Value::is_array) {
            items.into_iter().for_each(|item| self.set(&format!("{path}/{place}"), item));
        } else if !items.is_empty() {
            self.set(path, items);
        }
    }

    pub fn relocate(&mut self, from: &str, path: &str) {
        self.operations.push(json!({"op": "move", "from": from, "path": path}));
    }

    pub fn annotation(&self, name: &str) -> Option<&'a str> {
        self.pod["metadata"]["annotations"][name].as_str()
    }

    /// Adds `items` to an annotation that is a list with commas between.
    pub fn annotate(&mut self, name: &'static str, items: &[String]) {
        self.annotations.extend(merged(self.annotation(name).unwrap_or_default(), items).map(|all| (name, all)));
    }

    pub fn finish(mut self) -> Vec<Value> {
        if !self.annotations.is_empty() && self.pod["metadata"]["annotations"].is_null() {
            self.set("/metadata/annotations", json!({}));
        }
        for (name, value) in std::mem::take(&mut self.annotations) {
            self.set(&format!("/metadata/annotations/{}", name.replace('/', "~1")), value);
        }
        self.operations
    }
}
