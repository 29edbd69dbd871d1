//! The cluster as one HTML page: the topology as nested boxes, each a link to what its loss would cost.

use std::fmt::Write;

use larder_coordinator::Health;
use larder_operator::status;
use larder_placement::{ClusterMap, Member};

use super::{
    status::{Shares, busiest, by_unit, shares, state, title, units},
    what_if::cost,
};
use crate::figures::{AllFigures, AllRemarks};

/// Names come from files and labels.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let row = |(index, cells): (usize, &[String; N])| {
        let tag = if index == 0 { "th" } else { "td" };
        format!("<tr>{}</tr>", cells.each_ref().map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell))).concat())
    };
    format!("<table>{}</table>", String::from_iter(rows.iter().enumerate().map(row)))
}

struct Page<'a> {
    map: &'a ClusterMap,
    figures: &'a AllFigures,
    shares: Shares,
    /// The scale unit that was clicked, and once it is met, what its loss would cost.
    lose: Option<&'a str>,
    loss: String,
    html: String,
}

impl Page<'_> {
    fn boxes(&mut self, members: &[&Member], level: usize) {
        self.html += "<div class=units>";
        for unit in units(members, level) {
            let ((name, ordinals), is_member) =
                (title(self.map, unit[0], level), level >= unit[0].position.labels.len());
            let (name, is_lost) = (escaped(&name), self.lose == Some(&ordinals));
            let classes = if is_member { format!("member {}", state(unit[0])) } else { String::new() };
            let lost = if is_lost { " lost" } else { "" };
            _ = write!(
                self.html,
                "<div class=\"unit {classes}{lost}\"><a href=\"?lose={ordinals}\">{name} <small>{ordinals}</small></a>"
            );
            if is_lost {
                self.loss = format!(
                    "<section id=loss><h2>If {name} were lost now</h2>{}</section>",
                    table(&cost(self.map, unit).0)
                );
            }
            if is_member {
                self.member(unit[0])
            } else {
                self.boxes(unit, level + 1)
            }
            self.html += "</div>";
        }
        self.html += "</div>";
    }

    fn member(&mut self, member: &Member) {
        let [copies, primaries, arriving] = self.shares.get(&member.id).copied().unwrap_or_default();
        let mut facts =
            vec![("state", state(member).into()), ("copies", copies.to_string()), ("primaries", primaries.to_string())];
        facts.extend((arriving > 0).then(|| ("arriving", arriving.to_string())));
        if let Some(figures) = self.figures.get(&member.name).filter(|_| member.is_live()) {
            facts.extend(["memory", "requests/s", "hits", "backlog"].into_iter().zip(figures.words()));
            _ = write!(self.html, "<meter aria-label=memory value={:.2}></meter>", figures.memory());
        }
        _ = write!(
            self.html,
            "<dl>{}</dl>",
            String::from_iter(facts.iter().map(|(name, value)| format!("<dt>{name}<dd>{value}")))
        );
    }
}

pub fn page(map: &ClusterMap, figures: &AllFigures, remarks: &AllRemarks, lose: Option<&str>) -> String {
    let mut page = Page { map, figures, shares: shares(map), lose, loss: String::new(), html: String::new() };
    page.boxes(&by_unit(map), 0);
    let (mut rows, mut warnings) =
        (vec![["CACHE", "COPIES IN SYNC", "MOVES UNDER WAY", "SURVIVES THE LOSS OF"].map(String::from)], String::new());
    for cache in &map.caches {
        let health = Health::of(map, cache, None);
        let copies = format!("{} of {}", health.copies, health.wanted);
        rows.push([cache.name.clone(), copies, health.moving.to_string(), status::survives(map, &health).into()]);
        if let Err(problem) = status::separated(map, cache, &health) {
            _ = write!(warnings, "<p class=warning>{}: {}</p>", escaped(&cache.name), escaped(&problem.message));
        }
    }
    let busiest = busiest(map, remarks).map(|rows| format!("<h2>Busiest</h2>{}", table(&rows))).unwrap_or_default();
    let (style, caches, Page { html, loss, .. }) = (include_str!("page.css"), table(&rows), page);
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         <meta http-equiv=refresh content=3><title>Larder</title><style>{style}</style>\
         <h1><a href=/>Larder</a></h1><h2>Caches</h2>{caches}{warnings}{busiest}{loss}\
         <h2>Topology <small>Click a name to see what its loss would cost.</small></h2>{html}</html>"
    )
}
