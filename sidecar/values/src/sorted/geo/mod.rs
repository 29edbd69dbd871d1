//! Places: the members of a sorted set whose scores are [`Point::score`].

mod grid;

use bytes::Bytes;
pub use grid::Point;
use serde::{Deserialize, Serialize};

use super::ranking::{self, ORDER};
use crate::{
    Bounds, Editor, Failure, Kind, Meaning, Reply, Token, Value,
    meaning::size_of_all,
    out::Out,
    rope::{Cell, Row},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum GeoCommand {
    Positions(Vec<Bytes>),
    Hashes(Vec<Bytes>),
    /// In units of so many metres.
    Distance(Bytes, Bytes, f64),
    Search(Search),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Centre {
    Member(Bytes),
    Point(Point),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Area {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shown {
    pub distance: bool,
    pub score: bool,
    pub position: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Search {
    pub centre: Centre,
    pub area: Area,
    /// The metres of the unit that the area and the distances are in.
    pub unit: f64,
    /// Whether the farthest come first, if they are to be sorted.
    pub descending: Option<bool>,
    pub count: Option<u64>,
    /// The first that are found will do.
    pub any: bool,
    pub shown: Shown,
}

struct Found<'a> {
    member: Cell<'a>,
    score: f64,
    distance: f64,
}

fn point(set: &Value, member: &[u8]) -> Option<Point> {
    ranking::score(set, Cell::of(member)).map(Point::of_score)
}

fn write_position(out: &mut Out, point: Point) {
    let text = |degrees: f64| format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').to_owned();
    out.array(2).push(Token::Decimal(text(point.longitude).into())).push(Token::Decimal(text(point.latitude).into()));
}

impl Search {
    /// The point's distance in metres, if it lies in the area.
    fn distance(&self, centre: Point, point: Point) -> Option<f64> {
        let is_within = match self.area {
            Area::Circle { radius } => centre.distance(point) <= radius * self.unit,
            Area::Box { width, height } => {
                let corner = Point { longitude: centre.longitude, ..point };
                corner.distance(centre) <= height * self.unit / 2.0 && point.distance(corner) <= width * self.unit / 2.0
            }
        };
        is_within.then(|| centre.distance(point))
    }

    /// `limit` is the bytes that what is found may take.
    fn find<'a>(&self, set: &'a Value, limit: usize) -> Result<Vec<Found<'a>>, Failure> {
        let centre = match &self.centre {
            _ if set.is_void() => return Ok(Vec::new()),
            Centre::Point(point) => Some(*point).filter(|point| point.is_valid()),
            Centre::Member(member) => point(set, member),
        };
        let centre = centre.ok_or_else(|| Failure::worded("ERR could not decode requested zset member"))?;
        let (halves, reach) = match self.area {
            Area::Circle { radius } => ([radius; 2], radius),
            Area::Box { width, height } => ([width / 2.0, height / 2.0], (width / 2.0).hypot(height / 2.0)),
        };
        let squares = centre.squares_around(halves.map(|half| half * self.unit), reach * self.unit);
        let rows = squares.into_iter().flat_map(|square| {
            let [start, end] = square.scores().map(|score| ranking::below(set, score, false));
            set.part(ORDER).range(start..end, false)
        });
        let count = self.count.map_or(usize::MAX, |count| count as usize);
        let mut found = Vec::new();
        let sort = |found: &mut Vec<Found>| {
            let sign = if self.descending == Some(true) { -1.0 } else { 1.0 };
            if self.descending.is_some() || (self.count.is_some() && !self.any) {
                found.sort_by(|a, b| (sign * a.distance).total_cmp(&(sign * b.distance)));
            }
            found.truncate(count);
        };
        for [member, score] in rows.map(Row::cells) {
            let Some(metres) = self.distance(centre, Point::of_score(score.score())) else { continue };
            found.push(Found { member, score: score.score(), distance: metres / self.unit });
            if self.any && found.len() >= count {
                break;
            } else if found.len() / 2 > count {
                sort(&mut found);
            } else if size_of_val(&*found) > limit {
                return Err(Failure::ReplyTooLong(limit));
            }
        }
        sort(&mut found);
        Ok(found)
    }

    /// What is found as a sorted set, with the places or the distances as scores.
    pub fn extract(&self, set: &Value, by_distance: bool, limit: usize) -> Result<Value, Failure> {
        let mut result = Editor::building(Kind::SortedSet);
        for found in self.find(set, limit)? {
            ranking::put(&mut result, found.member, None, if by_distance { found.distance } else { found.score });
        }
        Ok(result.into_value())
    }

    fn write(&self, out: &mut Out, found: &Found) {
        let Shown { distance, score, position } = self.shown;
        if distance || score || position {
            out.array(1 + usize::from(distance) + usize::from(score) + usize::from(position));
        }
        out.cell(found.member);
        if distance {
            out.text(format!("{:.4}", found.distance));
        }
        if score {
            out.integer(found.score as i64);
        }
        if position {
            write_position(out, Point::of_score(found.score));
        }
    }
}

impl Meaning for GeoCommand {
    fn is_read(&self) -> bool {
        true
    }

    fn size(&self) -> usize {
        match self {
            Self::Positions(members) | Self::Hashes(members) => size_of_all(members),
            Self::Distance(from, to, _) => from.len() + to.len(),
            Self::Search(Search { centre: Centre::Member(member), .. }) => member.len(),
            Self::Search(_) => 0,
        }
    }

    fn run(&self, it: &mut Editor, bounds: Bounds) -> Result<Reply, Failure> {
        let mut out = Out::new(bounds);
        match self {
            Self::Positions(members) | Self::Hashes(members) => {
                out.array(members.len());
                for member in members {
                    match (point(it, member), self) {
                        (Some(point), Self::Positions(_)) => write_position(&mut out, point),
                        (Some(point), _) => _ = out.text(point.geohash()),
                        (None, Self::Positions(_)) => _ = out.push(Token::NullArray),
                        (None, _) => _ = out.null(),
                    }
                }
            }
            Self::Distance(from, to, unit) => {
                let metres = point(it, from).zip(point(it, to)).map(|(from, to)| from.distance(to));
                return Ok(Reply::Value(metres.map(|metres| format!("{:.4}", metres / unit).into())));
            }
            Self::Search(search) => {
                let found = search.find(it, bounds.reply)?;
                out.array(found.len());
                for found in &found {
                    search.write(&mut out, found);
                }
            }
        }
        out.into_tokens()
    }
}
