//! Lua scripts and functions.
//!
//! Interpreters are kept with what they have compiled, and all that scripts share in one is read-only. A script may run
//! on the member's own thread, so its work is checked between instructions, and the library functions that could take
//! long are checked beforehand.

mod calls;
mod confined;
mod convert;
mod header;
mod libraries;
mod machine;
mod meter;
mod pattern;
pub mod registry;

use std::sync::OnceLock;

use bytes::Bytes;
pub use calls::block_on;
pub(crate) use calls::run;
pub use header::Flags;
pub use machine::Function;
pub use meter::Work;

use crate::{
    Frame, Plan,
    words::{number, refusal},
};

pub const MAX_SOURCE: usize = 256 << 10;

/// A script, or one function of a library.
#[derive(Clone, Debug)]
pub struct Script {
    /// The SHA-1 of the source.
    pub sha: String,
    pub source: Bytes,
    /// `None` for a script without a shebang line.
    pub flags: Option<Flags>,
    pub function: Option<Bytes>,
    is_confined: OnceLock<bool>,
}

pub fn sha1(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes);
    let digits = digest.as_ref().iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}

impl Script {
    pub fn of_source(source: &Bytes) -> Result<Self, Frame> {
        if source.len() > MAX_SOURCE {
            return Err(refusal(format_args!("a script is limited to {MAX_SOURCE} bytes")));
        }
        let flags = header::of_script(source)?;
        let is_confined = OnceLock::new();
        Ok(Self { sha: sha1(source), source: source.clone(), flags, function: None, is_confined })
    }

    /// Whether it is sure to touch only the keys that it is given, and to wake no one.
    pub fn is_confined(&self) -> bool {
        *self.is_confined.get_or_init(|| self.function.is_none() && confined::is_confined(&self.source))
    }
}

/// Whether the source compiles.
pub fn check(script: &Script) -> Result<(), Frame> {
    machine::check(script)
}

/// For `EVAL`, `EVALSHA`, `FCALL` and their read-only forms.
pub(crate) fn plan(name: &str, args: &[Bytes]) -> Result<Plan, Frame> {
    let is_function = name.starts_with("fcall");
    let function =
        is_function.then(|| registry::function(&args[0]).ok_or_else(|| refusal("Function not found"))).transpose()?;
    let count =
        number(&args[1]).map_err(|error| if is_function { refusal("Bad number of keys provided") } else { error })?;
    let count = usize::try_from(count).map_err(|_| refusal("Number of keys can't be negative"))?;
    let too_many = || refusal("Number of keys can't be greater than number of args");
    let (keys, rest) = args[2..].split_at_checked(count).ok_or_else(too_many)?;
    let source = match function {
        Some(function) => function,
        None if name.starts_with("evalsha") => {
            registry::script(&args[0]).ok_or_else(|| Frame::error("NOSCRIPT No matching script. Please use EVAL."))?
        }
        None => {
            let script = Script::of_source(&args[0])?;
            registry::script(script.sha.as_bytes())
                .filter(|known| known.source == script.source)
                .unwrap_or_else(|| script.into())
        }
    };
    let writes = source.flags.map(|flags| !flags.has("no-writes"));
    if name.ends_with("_ro") && writes == Some(true) {
        return Err(refusal("Can not execute a script with write flag using *_ro command."));
    }
    let read_only = name.ends_with("_ro") || writes == Some(false);
    Ok(Plan::Script { source, keys: keys.into(), args: rest.into(), read_only })
}
