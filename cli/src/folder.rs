//! The state folder of `larder dev`, which the other commands read too.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};

pub const MEMBERS: &str = "members.json";
/// As [`MEMBERS`], for the members that have no application.
pub const DEDICATED: &str = "dedicated.json";
pub const MAP: &str = "map";
/// What would be in the status of each cache and its TierPolicy.
pub const REMARKS: &str = "remarks.json";
/// The address and secret by which `scale` and `rollout` reach the running cluster.
pub const REQUESTS: &str = "requests";
const LOCK: &str = "lock";

#[derive(Clone)]
pub struct Folder(pub PathBuf);

impl Folder {
    /// Takes the folder for as long as the returned file is open.
    pub fn claim(path: &Path) -> anyhow::Result<(Self, File)> {
        let open = || {
            ["logs", "memory", "tokens"].iter().try_for_each(|folder| fs::create_dir_all(path.join(folder)))?;
            io::Result::Ok((Self(path.canonicalize()?), File::create(path.join(LOCK))?))
        };
        let (folder, lock) =
            open().with_context(|| format!("cannot use {}; choose another folder with --state-dir", path.display()))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another `larder dev` runs in {}; choose another folder with --state-dir", path.display())
            }
            locked => locked?,
        }
        folder.tidy();
        Ok((folder, lock))
    }

    /// The folder of a `larder dev` that is running.
    pub fn running(path: &Path) -> anyhow::Result<Self> {
        match File::open(path.join(LOCK)).map(|lock| lock.try_lock_shared()) {
            Ok(Err(TryLockError::WouldBlock)) => Ok(Self(path.into())),
            _ => bail!("no `larder dev` runs in {}; give its folder with --state-dir", path.display()),
        }
    }

    /// Removes what speaks only of a running cluster. Stores and logs stay.
    pub fn tidy(&self) {
        [MEMBERS, DEDICATED, MAP, REMARKS, REQUESTS].iter().for_each(|name| _ = fs::remove_file(self.0.join(name)));
    }

    /// Replaces a file at one stroke. Only its owner can read it.
    pub fn write(&self, name: &str, bytes: &[u8]) -> anyhow::Result<PathBuf> {
        let (path, draft) = (self.0.join(name), self.0.join(format!("{name}.new")));
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft);
        let written = file.and_then(|mut file| file.write_all(bytes)).and_then(|()| fs::rename(draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// The application's, and then the dedicated ones.
    pub fn read_members(&self) -> Vec<Listing> {
        let read = |name: &str| -> Vec<Listing> {
            serde_json::from_slice(&fs::read(self.0.join(name)).unwrap_or_default()).unwrap_or_default()
        };
        [read(MEMBERS), read(DEDICATED)].concat()
    }

    pub fn read_remarks(&self) -> crate::figures::AllRemarks {
        serde_json::from_slice(&fs::read(self.0.join(REMARKS)).unwrap_or_default()).unwrap_or_default()
    }

    pub fn read_map(&self) -> anyhow::Result<Vec<u8>> {
        fs::read(self.0.join(MAP)).context("the cluster has no map yet")
    }
}

/// A new secret, in hexadecimal.
pub fn secret() -> anyhow::Result<String> {
    let bytes = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new())
        .ok()
        .context("the system gave no random bytes")?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes.expose())))
}

/// An entry of `members.json`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    pub pid: u32,
    pub zone: String,
    pub redis: String,
    pub grpc: String,
    pub http: String,
    pub admin: String,
}
