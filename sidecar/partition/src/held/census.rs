//! How many items each built-in database has in one copy.

use larder_placement::{BUILT_IN_DATABASES, BuiltIn};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ItemCount {
    pub items: usize,
    /// The items that have a TTL.
    pub expiring: usize,
}

impl ItemCount {
    pub fn add(&mut self, other: Self) {
        self.items += other.items;
        self.expiring += other.expiring;
    }
}

/// Takes no memory until a built-in database has had an item.
#[derive(Clone, Debug, Default)]
pub struct Census(Option<Box<[ItemCount; BUILT_IN_DATABASES as usize]>>);

impl Census {
    pub fn of(&self, database: BuiltIn) -> ItemCount {
        self.0.as_ref().map(|counts| counts[database.index()]).unwrap_or_default()
    }

    pub fn total(&self) -> ItemCount {
        let mut total = ItemCount::default();
        for count in self.0.iter().flat_map(|counts| counts.iter()) {
            total.add(*count);
        }
        total
    }

    /// Counts an item in with `by` 1, and out with -1.
    #[inline]
    pub(crate) fn count(&mut self, key: &[u8], is_expiring: bool, by: isize) {
        if let Some(database) = BuiltIn::of_key(key) {
            let count = &mut self.0.get_or_insert_default()[database.index()];
            count.items = count.items.wrapping_add_signed(by);
            count.expiring = count.expiring.wrapping_add_signed(by * isize::from(is_expiring));
        }
    }

    pub fn add(&mut self, other: &Self) {
        let Some(others) = &other.0 else { return };
        for (count, other) in self.0.get_or_insert_default().iter_mut().zip(others.iter()) {
            count.add(*other);
        }
    }
}
