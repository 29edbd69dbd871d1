//! Messages as bytes.

use postcard::ser_flavors::Flavor;
use serde::Serialize;

/// Postcard's own ways to add to a buffer call `memcpy` for each byte or number.
struct Append<'a>(&'a mut Vec<u8>);

impl Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        if bytes.len() <= 10 {
            for &byte in bytes {
                self.0.push(byte);
            }
        } else {
            self.0.extend_from_slice(bytes);
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

pub fn append(message: &impl Serialize, buffer: &mut Vec<u8>) {
    postcard::serialize_with_flavor(message, Append(buffer)).expect("writing to memory cannot fail");
}
