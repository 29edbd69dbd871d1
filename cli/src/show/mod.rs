//! What a map says, for people and as JSON.

mod locate;
mod page;
mod status;
mod what_if;

use larder_placement::{ClusterMap, Member};
pub use locate::locate;
pub use page::page;
use serde_json::{Map, Value, json};
pub use status::status;
pub use what_if::what_if;

const UNKNOWN: &str = "(unknown)";

fn member_json(map: &ClusterMap, member: &Member) -> Value {
    let labels =
        map.topology.0.iter().zip(&member.position.labels).map(|(level, label)| (level.name.clone(), json!(label)));
    json!({
        "name": member.name,
        "node": member.node,
        "scaleUnit": member.position.unit.to_string(),
        "labels": labels.collect::<Map<_, _>>(),
        "seat": member.position.seat,
    })
}

/// Lines up the columns of `rows`.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
