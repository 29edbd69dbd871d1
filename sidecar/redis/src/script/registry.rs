//! The scripts, libraries and `CONFIG` settings that this member knows. All members have the same, sooner or later.
//!
//! Every change is an [`Entry`] with a stamp, and of two entries with one name the later stands. So members agree
//! whatever order entries reach them in, and one can catch up by asking another for those that it lacks.

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
    time::UNIX_EPOCH,
};

use bytes::Bytes;
use parking_lot::RwLock;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Function, MAX_SOURCE, Script, header, machine, sha1};
use crate::{Frame, words::refusal};

/// What an entry takes besides its source.
const ENTRY_BYTES: usize = 256;

static REGISTRY: LazyLock<RwLock<ScriptRegistry>> = LazyLock::new(RwLock::default);

/// A name crosses peer links in postcard, so new variants go at the end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Name {
    /// The next two remove all scripts or libraries that have an earlier stamp, and so must sort first.
    AllScripts,
    AllLibraries,
    Library(String),
    /// By its SHA-1.
    Script(String),
    /// A setting of `CONFIG SET`. The entry's source is the value.
    Setting(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub name: Name,
    /// About the Unix microseconds of the change.
    pub stamp: u64,
    /// `None` removes.
    pub source: Option<Bytes>,
}

#[derive(Clone)]
pub struct Library {
    pub name: String,
    pub source: Bytes,
    pub functions: Vec<Function>,
}

#[derive(Default)]
struct ScriptRegistry {
    entries: BTreeMap<Name, (u64, Option<Bytes>)>,
    scripts: FxHashMap<String, Arc<Script>>,
    libraries: BTreeMap<String, Library>,
    /// By their names in lower case.
    functions: FxHashMap<Vec<u8>, Arc<Script>>,
    latest: u64,
    /// The scripts by their stamps, their bytes, and the stamp of the last that was dropped for room.
    order: BTreeMap<(u64, String), usize>,
    script_bytes: usize,
    dropped: u64,
}

impl Library {
    /// Runs the source, to learn its functions.
    pub fn load(source: &[u8]) -> Result<Self, Frame> {
        if source.len() > MAX_SOURCE {
            return Err(refusal(format_args!("a library is limited to {MAX_SOURCE} bytes")));
        }
        let name = header::of_library(source)?;
        Ok(Self { name, functions: machine::functions(source)?, source: Bytes::copy_from_slice(source) })
    }

    pub fn size(&self) -> usize {
        self.source.len() + ENTRY_BYTES * (1 + self.functions.len())
    }
}

impl ScriptRegistry {
    fn stamp(&self, name: &Name) -> u64 {
        self.entries.get(name).map_or(0, |(stamp, _)| *stamp)
    }

    fn is_news(&self, name: &Name, stamp: u64) -> bool {
        let floor = match name {
            Name::Script(_) => self.stamp(&Name::AllScripts).max(self.dropped),
            Name::Library(_) => self.stamp(&Name::AllLibraries),
            Name::AllScripts | Name::AllLibraries | Name::Setting(_) => 0,
        };
        stamp > floor.max(self.stamp(name))
    }

    fn drop_scripts(&mut self, until: impl Fn(&Self, u64) -> bool) {
        while let Some((&(stamp, _), _)) = self.order.first_key_value().filter(|((stamp, _), _)| !until(self, *stamp))
            && let Some(((_, sha), size)) = self.order.pop_first()
        {
            self.scripts.remove(&sha);
            self.entries.remove(&Name::Script(sha));
            self.script_bytes -= size;
            self.dropped = stamp;
        }
    }

    fn index_functions(&mut self) {
        let floor = self.stamp(&Name::AllLibraries);
        let entries = &mut self.entries;
        entries.retain(|name, (stamp, _)| !matches!(name, Name::Library(_)) || *stamp > floor);
        self.libraries.retain(|name, _| entries.get(&Name::Library(name.clone())).is_some_and(|it| it.1.is_some()));
        self.functions.clear();
        for Library { source, functions, .. } in self.libraries.values() {
            let sha = sha1(source);
            for Function { name, flags, .. } in functions {
                let script = Script {
                    is_confined: Default::default(),
                    sha: sha.clone(),
                    source: source.clone(),
                    flags: Some(*flags),
                    function: Some(name.clone()),
                };
                self.functions.insert(name.to_ascii_lowercase(), Arc::new(script));
            }
        }
    }
}

/// By its SHA-1, in either case.
pub fn script(sha: &[u8]) -> Option<Arc<Script>> {
    let lower = <[u8; 40]>::try_from(sha).ok()?.map(|byte| byte.to_ascii_lowercase());
    REGISTRY.read().scripts.get(str::from_utf8(&lower).ok()?).cloned()
}

pub fn function(name: &[u8]) -> Option<Arc<Script>> {
    REGISTRY.read().functions.get(&name[..name.len().min(MAX_SOURCE)].to_ascii_lowercase()).cloned()
}

pub fn libraries() -> Vec<Library> {
    REGISTRY.read().libraries.values().cloned().collect()
}

/// An entry that is later than all that this member knows of.
pub fn entry(name: Name, source: Option<Bytes>) -> Entry {
    let latest = &mut REGISTRY.write().latest;
    *latest = latest.saturating_add(1).max(UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64);
    Entry { name, stamp: *latest, source }
}

/// The name and stamp of every entry.
pub fn catalog() -> Vec<(Name, u64)> {
    REGISTRY.read().entries.iter().map(|(name, (stamp, _))| (name.clone(), *stamp)).collect()
}

/// The same for two members that have the same entries.
pub fn digest() -> u64 {
    REGISTRY.read().entries.values().fold(0, |sum, (stamp, _)| sum.wrapping_add(stamp.wrapping_mul(stamp | 1)))
}

pub fn is_news(name: &Name, stamp: u64) -> bool {
    REGISTRY.read().is_news(name, stamp)
}

pub fn find(name: &Name) -> Option<Entry> {
    REGISTRY.read().entries.get(name).map(|(stamp, source)| Entry {
        name: name.clone(),
        stamp: *stamp,
        source: source.clone(),
    })
}

/// Takes the entry in, unless that is old news or unsound. The oldest scripts go once all take more than `room`.
///
/// A library's top level runs here, which may take long.
pub fn put(Entry { name, stamp, source }: Entry, room: usize) {
    if !is_news(&name, stamp) {
        return;
    }
    // It may be part of a large buffer.
    let source = source.map(|source| Bytes::copy_from_slice(&source));
    let library = source.as_ref().filter(|_| matches!(name, Name::Library(_))).and_then(|it| Library::load(it).ok());
    let registry = &mut *REGISTRY.write();
    match (&name, &source) {
        _ if !registry.is_news(&name, stamp) => return,
        (Name::Script(sha), Some(source)) => {
            let Some(script) = Script::of_source(source).ok().filter(|script| script.sha == *sha) else { return };
            registry.script_bytes -= registry.order.remove(&(registry.stamp(&name), sha.clone())).unwrap_or(0);
            registry.script_bytes += ENTRY_BYTES + source.len();
            registry.order.insert((stamp, sha.clone()), ENTRY_BYTES + source.len());
            registry.scripts.insert(sha.clone(), Arc::new(script));
        }
        (Name::Library(name), Some(_)) => {
            let Some(library) = library.filter(|library| library.name == *name) else { return };
            registry.libraries.insert(name.clone(), library);
        }
        (Name::Setting(_), Some(_)) => {}
        (Name::Script(_), None) | (_, Some(_)) => return,
        (_, None) => {}
    }
    let is_of_library = matches!(name, Name::Library(_) | Name::AllLibraries);
    registry.entries.insert(name, (stamp, source));
    registry.latest = registry.latest.max(stamp);
    if is_of_library {
        registry.index_functions();
    }
    registry
        .drop_scripts(|registry, oldest| oldest > registry.stamp(&Name::AllScripts) && registry.script_bytes <= room);
}
