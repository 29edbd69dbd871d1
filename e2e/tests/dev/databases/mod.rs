//! The databases that exist without a NamedCache of their own.

mod numbers;
mod separate;

use larder_e2e::resp::Raw;

pub fn select(address: &str, database: u32) -> Raw {
    let mut client = Raw::connect(address);
    assert_eq!(client.say(&format!("SELECT {database}")), "+OK");
    client
}
