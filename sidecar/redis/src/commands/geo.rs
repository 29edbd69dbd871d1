//! The commands on places, which are members of a sorted set.

use bytes::Bytes;
use larder_partition::Command;
use larder_values::{Kind, SortedCommand, SortedIf, Verb};
use larder_values::{
    Value,
    sorted::geo::{Area, Centre, GeoCommand, Point, Search, Shown},
};

use super::{Call, Spec, read, write};
use crate::{
    Derive, Frame, Plan, Shape,
    steps::{Derived, Reads},
    words::{float, lower, number, refusal, syntax_error},
};

pub const COMMANDS: &[Spec] = &[
    write("geoadd", -5, add),
    read("geopos", -2, |it| geo(it, GeoCommand::Positions(it.rest().into()))),
    read("geohash", -2, |it| geo(it, GeoCommand::Hashes(it.rest().into()))),
    read("geodist", -4, distance),
    read("geosearch", -7, |it| Wish::default().plan(it, &it.args[0], it.rest())),
    write("geosearchstore", -8, |it| {
        Wish { target: Some(it.word(0)), ..Wish::default() }.plan(it, &it.args[1], &it.args[2..])
    })
    .keys(1, 2, 1),
    write("georadius", -6, around_point).movable(),
    read("georadius_ro", -6, around_point),
    write("georadiusbymember", -5, around_member).movable(),
    read("georadiusbymember_ro", -5, around_member),
];

fn geo(call: Call, command: GeoCommand) -> Result<Plan, Frame> {
    call.one(Command::Geo(Box::new(command)), Shape::Plain)
}

fn point(longitude: &[u8], latitude: &[u8]) -> Result<Point, Frame> {
    let longitude = float(longitude)?;
    let latitude = float(latitude)?;
    let invalid = || refusal(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    Some(Point { longitude, latitude }).filter(|point| point.is_valid()).ok_or_else(invalid)
}

/// In metres.
fn unit(word: &[u8]) -> Result<f64, Frame> {
    match &*lower(word) {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err(refusal("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn length(word: &[u8], name: &str) -> Result<f64, Frame> {
    float(word).map_err(|_| refusal(format_args!("need numeric {name}")))
}

fn circle(radius: &[u8], metres: &[u8]) -> Result<(Area, f64), Frame> {
    match length(radius, "radius")? {
        ..0.0 => Err(refusal("radius cannot be negative")),
        radius => Ok((Area::Circle { radius }, unit(metres)?)),
    }
}

fn rectangle(width: &[u8], height: &[u8], metres: &[u8]) -> Result<(Area, f64), Frame> {
    match (length(width, "width")?, length(height, "height")?) {
        (..0.0, _) | (_, ..0.0) => Err(refusal("height or width cannot be negative")),
        (width, height) => Ok((Area::Box { width, height }, unit(metres)?)),
    }
}

fn add(call: Call) -> Result<Plan, Frame> {
    let mut when = SortedIf::default();
    let mut count_changed = false;
    let mut words = call.rest();
    while let [option, rest @ ..] = words {
        *match &*lower(option) {
            b"nx" => &mut when.is_new,
            b"xx" => &mut when.is_there,
            b"ch" => &mut count_changed,
            _ => break,
        } = true;
        words = rest;
    }
    let ((places @ [_, ..], []), false) = (words.as_chunks(), when.is_new && when.is_there) else {
        return Err(syntax_error());
    };
    let member = |[longitude, latitude, name]: &[Bytes; 3]| Ok((name.clone(), point(longitude, latitude)?.score()));
    let members = places.iter().map(member).collect::<Result<_, Frame>>()?;
    call.one(Command::Sorted(Box::new(SortedCommand::Add { members, when, count_changed })), Shape::Plain)
}

fn distance(call: Call) -> Result<Plan, Frame> {
    let unit = match &call.args[3..] {
        [] => 1.0,
        [word] => unit(word)?,
        _ => return Err(syntax_error()),
    };
    geo(call, GeoCommand::Distance(call.word(1), call.word(2), unit))
}

fn around_point(call: Call) -> Result<Plan, Frame> {
    let centre = Some(Centre::Point(point(&call.args[1], &call.args[2])?));
    Wish { centre, area: Some(circle(&call.args[3], &call.args[4])?), ..Wish::default() }.plan(
        call,
        &call.args[0],
        &call.args[5..],
    )
}

fn around_member(call: Call) -> Result<Plan, Frame> {
    let area = match circle(&call.args[2], &call.args[3]) {
        Ok(area) => Some(area),
        Err(error) => return call.once_found(Kind::SortedSet, Frame::Array(Vec::new()), |_| Err(error)),
    };
    Wish { centre: Some(Centre::Member(call.word(1))), area, ..Wish::default() }.plan(
        call,
        &call.args[0],
        &call.args[4..],
    )
}

/// A search, as far as it has been read.
#[derive(Default)]
struct Wish {
    centre: Option<Centre>,
    area: Option<(Area, f64)>,
    descending: Option<bool>,
    count: Option<u64>,
    any: bool,
    shown: Shown,
    target: Option<Bytes>,
    stores_distances: bool,
}

impl Wish {
    fn read(&mut self, name: &str, mut options: &[Bytes]) -> Result<(), Frame> {
        let is_search = name.starts_with("geosearch");
        let may_store = matches!(name, "georadius" | "georadiusbymember");
        while let Some(option) = options.split_off_first() {
            let mut next = |count: usize| options.split_off(..count).ok_or_else(syntax_error);
            match (&*lower(option), &self.centre, self.area.map(|(area, _)| area)) {
                (b"withdist", ..) => self.shown.distance = true,
                (b"withhash", ..) => self.shown.score = true,
                (b"withcoord", ..) => self.shown.position = true,
                (b"any", ..) => self.any = true,
                (order @ (b"asc" | b"desc"), ..) => self.descending = Some(order == b"desc"),
                (b"count", ..) => match number(&next(1)?[0])? {
                    ..1 => return Err(refusal("COUNT must be > 0")),
                    count => self.count = Some(count as u64),
                },
                (how @ (b"store" | b"storedist"), ..) if may_store => {
                    self.target = Some(next(1)?[0].clone());
                    self.stores_distances = how == b"storedist";
                }
                (b"storedist", ..) if name == "geosearchstore" => self.stores_distances = true,
                (b"frommember", None | Some(Centre::Member(_)), _) if is_search => {
                    self.centre = Some(Centre::Member(next(1)?[0].clone()));
                }
                (b"fromlonlat", None | Some(Centre::Point(_)), _) if is_search => {
                    self.centre = Some(Centre::Point(next(2).and_then(|words| point(&words[0], &words[1]))?));
                }
                (b"byradius", _, None | Some(Area::Circle { .. })) if is_search => {
                    self.area = Some(next(2).and_then(|words| circle(&words[0], &words[1]))?);
                }
                (b"bybox", _, None | Some(Area::Box { .. })) if is_search => {
                    self.area = Some(next(3).and_then(|words| rectangle(&words[0], &words[1], &words[2]))?);
                }
                _ => return Err(syntax_error()),
            }
        }
        Ok(())
    }

    fn plan(mut self, call: Call, key: &Bytes, options: &[Bytes]) -> Result<Plan, Frame> {
        self.read(call.name, options)?;
        let Self { descending, count, any, shown, stores_distances, .. } = self;
        let (storing, verb) = match call.name {
            "geosearchstore" => ("GEOSEARCHSTORE", Verb::GeoSearchStore),
            _ => ("STORE option in GEORADIUS", Verb::GeoRadiusStore),
        };
        if self.target.is_some() && shown != Shown::default() {
            return Err(refusal(format_args!(
                "{storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        let lacks = |what: &str| refusal(format_args!("exactly one of {what} can be specified for {}", call.name));
        let centre = self.centre.ok_or_else(|| lacks("FROMMEMBER or FROMLONLAT"))?;
        let (area, unit) = self.area.ok_or_else(|| lacks("BYRADIUS and BYBOX"))?;
        if any && count.is_none() {
            return Err(refusal("the ANY argument requires COUNT argument"));
        }
        let search = Search { centre, area, unit, descending, count, any, shown };
        let Some(target) = self.target else { return geo(call, GeoCommand::Search(search)) };
        let work =
            move |sets: Vec<Value>, limit| Ok(Derived::Store(search.extract(&sets[0], stores_distances, limit)?, verb));
        Ok(Derive::plan(Some(&target), std::slice::from_ref(key), &[Kind::SortedSet], Reads::Range, work))
    }
}
