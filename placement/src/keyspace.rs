//! The keys of several Redis databases in one cache.
//!
//! A cache's own keys are kept as clients send them. The keys of a built-in database are kept behind a prefix that has
//! its number. Stores hold keys in this form, so it cannot change; another form would need another [`MARK`].

use serde::{Deserialize, Serialize};

/// Databases below this number are built in, unless a cache has the number.
pub const BUILT_IN_DATABASES: u8 = 16;

/// A prefix is the mark and one more byte. It has no brace, so a key keeps its hash tag.
const MARK: &[u8] = b"\x01/redis\x01";
const DIGITS: &[u8; BUILT_IN_DATABASES as usize] = b"0123456789abcdef";
/// Stands in place of the digit before an own key that would otherwise look prefixed.
const ESCAPE: u8 = b'=';

/// One of the sets of keys in a cache that know nothing of each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keyspace {
    #[default]
    Own,
    BuiltIn(BuiltIn),
}

/// The number of a built-in database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct BuiltIn(u8);

impl BuiltIn {
    pub fn new(number: impl TryInto<u8>) -> Option<Self> {
        number.try_into().ok().filter(|&number| number < BUILT_IN_DATABASES).map(Self)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..BUILT_IN_DATABASES).map(Self)
    }

    /// The database that a stored key is in, unless the key is the cache's own.
    #[inline]
    pub fn of_key(stored: &[u8]) -> Option<Self> {
        match Keyspace::split(stored).0 {
            Keyspace::Own => None,
            Keyspace::BuiltIn(database) => Some(database),
        }
    }

    pub fn number(self) -> u32 {
        self.0.into()
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn prefix(self) -> String {
        MARK.iter().chain([&DIGITS[self.index()]]).copied().map(char::from).collect()
    }
}

impl TryFrom<u8> for BuiltIn {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        Self::new(number).ok_or("no built-in database has this number")
    }
}

impl Keyspace {
    /// The key as the cache stores it. No two pairs of a keyspace and a key give the same.
    #[inline]
    pub fn stored<K: AsRef<[u8]> + From<Vec<u8>>>(self, key: K) -> K {
        let last = match self {
            Self::BuiltIn(database) => DIGITS[database.index()],
            Self::Own if client_key(key.as_ref()).len() < key.as_ref().len() => ESCAPE,
            Self::Own => return key,
        };
        [MARK, &[last], key.as_ref()].concat().into()
    }

    /// The reverse of [`Keyspace::stored`].
    #[inline]
    pub fn split(stored: &[u8]) -> (Self, &[u8]) {
        let Some([last, key @ ..]) = stored.strip_prefix(MARK) else { return (Self::Own, stored) };
        match DIGITS.iter().position(|digit| digit == last) {
            Some(number) => (Self::BuiltIn(BuiltIn(number as u8)), key),
            None if *last == ESCAPE => (Self::Own, key),
            None => (Self::Own, stored),
        }
    }
}

/// A stored key as its clients know it.
#[inline]
pub fn client_key(stored: &[u8]) -> &[u8] {
    Keyspace::split(stored).1
}

/// Some of the built-in databases, with one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BuiltInSet(pub u16);

impl BuiltInSet {
    pub const NONE: Self = Self(0);

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn contains(self, database: BuiltIn) -> bool {
        self.0 & (1 << database.0) != 0
    }

    pub fn insert(&mut self, database: BuiltIn) {
        self.0 |= 1 << database.0;
    }

    pub fn remove(&mut self, database: BuiltIn) {
        self.0 &= !(1 << database.0);
    }

    pub fn iter(self) -> impl Iterator<Item = BuiltIn> {
        BuiltIn::all().filter(move |&database| self.contains(database))
    }
}

impl FromIterator<BuiltIn> for BuiltInSet {
    fn from_iter<I: IntoIterator<Item = BuiltIn>>(databases: I) -> Self {
        let mut set = Self::NONE;
        for database in databases {
            set.insert(database);
        }
        set
    }
}

/// As a sentence lists them: `1 to 3, 7`.
impl std::fmt::Display for BuiltInSet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let numbers = Vec::from_iter(self.iter().map(BuiltIn::number));
        let runs = numbers.chunk_by(|one, next| one + 1 == *next).map(|run| match run {
            [first, _, .., last] => format!("{first} to {last}"),
            _ => Vec::from_iter(run.iter().map(u32::to_string)).join(", "),
        });
        f.write_str(&Vec::from_iter(runs).join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_form_is_fixed() {
        assert_eq!(Keyspace::Own.stored(b"cart".to_vec()), b"cart");
        assert_eq!(Keyspace::BuiltIn(BuiltIn(15)).stored(b"cart".to_vec()), b"\x01/redis\x01fcart");
        assert_eq!(BuiltIn(1).prefix(), "\x01/redis\x011");
    }

    #[test]
    fn no_key_reaches_another_keyspace() {
        let keyspaces = Vec::from_iter(BuiltIn::all().map(Keyspace::BuiltIn).chain([Keyspace::Own]));
        let mut keys = vec![Vec::new(), b"cart".to_vec(), MARK.to_vec(), [MARK, b"x"].concat()];
        for _ in 0..2 {
            for key in keys.clone() {
                keys.extend(keyspaces.iter().map(|keyspace| keyspace.stored(key.clone())));
            }
        }
        for key in &keys {
            for &keyspace in &keyspaces {
                assert_eq!(Keyspace::split(&keyspace.stored(key.clone())), (keyspace, &key[..]));
            }
        }
    }

    #[test]
    fn sets_are_listed_in_runs() {
        assert_eq!(BuiltInSet(0b1_1010_1110).to_string(), "1 to 3, 5, 7, 8");
    }
}
