//! Points on the earth, and the grid whose cells' numbers are their scores. The constants are Redis's.

use serde::{Deserialize, Serialize};

const EARTH_RADIUS: f64 = 6_372_797.560_856;
const HALF_EQUATOR: f64 = 20_037_726.37;
const MOST_LONGITUDE: f64 = 180.0;
const MOST_LATITUDE: f64 = 85.051_128_78;
/// How often the finest grid halves each side.
const FINEST: u32 = 26;

/// In degrees.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// A cell of the grid that halves each side `depth` times.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Square {
    column: u64,
    row: u64,
    depth: u32,
}

impl Point {
    pub fn is_valid(self) -> bool {
        self.longitude.abs() <= MOST_LONGITUDE && self.latitude.abs() <= MOST_LATITUDE
    }

    fn square(self, depth: u32, most_latitude: f64) -> Square {
        let place = |degrees: f64, most: f64| ((degrees + most) / (2.0 * most) * (1u64 << depth) as f64) as u64;
        Square { column: place(self.longitude, MOST_LONGITUDE), row: place(self.latitude, most_latitude), depth }
    }

    pub fn score(self) -> f64 {
        self.square(FINEST, MOST_LATITUDE).number() as f64
    }

    /// The middle of the score's square.
    pub fn of_score(score: f64) -> Self {
        let every_other = |bits: u64| (0..32).map(|bit| (bits >> (2 * bit) & 1) << bit).sum();
        let [low, high] =
            Square { column: every_other(score as u64 >> 1), row: every_other(score as u64), depth: FINEST }.corners();
        Self {
            longitude: ((low.longitude + high.longitude) / 2.0).clamp(-MOST_LONGITUDE, MOST_LONGITUDE),
            latitude: ((low.latitude + high.latitude) / 2.0).clamp(-MOST_LATITUDE, MOST_LATITUDE),
        }
    }

    /// The standard geohash, whose grid reaches the poles.
    pub fn geohash(self) -> String {
        let number = self.square(FINEST, 90.0).number();
        let letter =
            |place: u32| char::from(b"0123456789bcdefghjkmnpqrstuvwxyz"[(number >> (47 - 5 * place) & 31) as usize]);
        (0..10).map(letter).chain(['0']).collect()
    }

    /// In metres, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let from = self.latitude.to_radians();
        let to = other.latitude.to_radians();
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS * (along * along + from.cos() * to.cos() * across * across).sqrt().asin()
    }

    /// Squares that cover all within those metres to either side and `reach` in all, in the order in which Redis
    /// searches them: its own, then those beside it, then those at its corners.
    pub fn squares_around(self, [sideways, upwards]: [f64; 2], reach: f64) -> Vec<Square> {
        let rise = (upwards / EARTH_RADIUS).to_degrees();
        let spread = (sideways / EARTH_RADIUS / (self.latitude.abs() + rise).to_radians().cos()).to_degrees();
        let covers = |depth: u32| {
            let [low, high] = self.square(depth, MOST_LATITUDE).corners();
            let width = high.longitude - low.longitude;
            let height = high.latitude - low.latitude;
            spread >= 0.0
                && (low.latitude - height..=high.latitude + height).contains(&(self.latitude - rise))
                && (low.latitude - height..=high.latitude + height).contains(&(self.latitude + rise))
                && low.longitude - width <= self.longitude - spread
                && self.longitude + spread <= high.longitude + width
        };
        let doublings = (0..64).take_while(|&times| reach * 2f64.powi(times) < HALF_EQUATOR).count() as u32;
        let polar = [66.0, 80.0].into_iter().filter(|&from| self.latitude.abs() > from).count() as u32;
        let finest = doublings.saturating_sub(1 + polar).clamp(1, FINEST);
        let own = self.square((2..=finest).rev().find(|&depth| covers(depth)).unwrap_or(1), MOST_LATITUDE);
        let mut squares = Vec::new();
        for (east, north) in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)] {
            let shift = |place: u64, by: i64| place.wrapping_add_signed(by) % (1 << own.depth);
            let square = Square { column: shift(own.column, east), row: shift(own.row, north), ..own };
            squares.extend((!squares.contains(&square)).then_some(square));
        }
        squares
    }
}

impl Square {
    /// The bits of its column and row in turn.
    fn number(self) -> u64 {
        (0..32).map(|bit| ((self.column >> bit & 1) << 1 | self.row >> bit & 1) << (2 * bit)).sum()
    }

    /// From the first score within it to the first beyond.
    pub fn scores(self) -> [f64; 2] {
        [0, 1].map(|more| ((self.number() + more) << (2 * (FINEST - self.depth))) as f64)
    }

    fn corners(self) -> [Point; 2] {
        let degrees = |place: u64, most: f64| -most + place as f64 / (1u64 << self.depth) as f64 * (2.0 * most);
        [0, 1].map(|more| Point {
            longitude: degrees(self.column + more, MOST_LONGITUDE),
            latitude: degrees(self.row + more, MOST_LATITUDE),
        })
    }
}
