//! The manual's page on the resources, made from their schemas.

use std::fmt::Write;

use serde_json::Value;

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.replace('\n', " ").replace('|', "\\|"))
}

fn rows(path: &str, schema: &Value, page: &mut String) {
    let required = |name: &str| schema["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let choices =
            field["enum"].as_array().map(|all| Vec::from_iter(all.iter().filter_map(Value::as_str)).join(", "));
        let range = field
            .get("minimum")
            .zip(field.get("maximum"))
            .map(|(least, most)| format!("{least} to {most}").replace(".0", ""));
        let default = match &field["default"] {
            _ if required(name) => "required".into(),
            Value::Null | Value::Object(_) | Value::Array(_) => String::new(),
            default => format!("`{}`", text(default)),
        };
        let (kind, about) =
            (choices.or(range).unwrap_or_else(|| text(&field["type"])), field.get("description").map(text));
        _ = writeln!(page, "| `{path}{name}` | {kind} | {default} | {} |", about.unwrap_or_default());
        rows(&format!("{path}{name}."), field, page);
        if name != "conditions" {
            rows(&format!("{path}{name}[]."), &field["items"], page);
        }
    }
}

pub fn reference() -> String {
    let mut page = String::from("# Resources\n\n<!-- Generated from the Rust types by `make crds`. -->\n\n");
    page += "All are `larder.dev/v1alpha1` and namespaced. A duration is written as `500ms` or `1h30m`, and a size as `256Mi`.\n";
    for definition in crate::definitions() {
        let json = serde_json::to_value(&definition).expect("a definition is plain data");
        let schema = &json["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        _ = writeln!(page, "\n## {}\n\n{}\n", definition.spec.names.kind, text(&schema["description"]));
        page += "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";
        ["spec", "status"]
            .into_iter()
            .for_each(|part| rows(&format!("{part}."), &schema["properties"][part], &mut page));
    }
    page
}
