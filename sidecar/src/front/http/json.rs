//! Keys and values in JSON: a string if they are UTF-8, and otherwise `{"base64": ...}`.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use larder_proto::cache::GetResponse;
use serde_json::{Value, json};

#[derive(serde::Deserialize)]
#[serde(untagged, expecting = "a string, or an object with base64")]
enum Written {
    Text(String),
    Encoded { base64: String },
}

#[derive(Default, serde::Deserialize)]
#[serde(try_from = "Written")]
pub struct Data(pub Bytes);

impl TryFrom<Written> for Data {
    type Error = base64::DecodeError;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        Ok(Self(match written {
            Written::Text(text) => text.into(),
            Written::Encoded { base64 } => STANDARD.decode(base64)?.into(),
        }))
    }
}

pub fn data(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| json!({"base64": STANDARD.encode(bytes)}), Value::from)
}

/// A version is a string, since JavaScript's numbers would round it.
pub fn item(item: &GetResponse) -> Value {
    let mut json = json!({"kind": item.kind, "version": item.version.to_string(), "tags": item.tags, "createdAtMillis": item.created_at_millis});
    match &item.value {
        Some(value) => json["value"] = data(value),
        None => {
            json["fields"] =
                item.fields.iter().map(|it| json!({"name": data(&it.name), "value": data(&it.value)})).collect()
        }
    }
    if item.expires_at_millis > 0 {
        json["expiresAtMillis"] = item.expires_at_millis.into();
    }
    json
}
