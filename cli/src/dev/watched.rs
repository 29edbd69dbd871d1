//! The file of resources, applied again whenever it is edited.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use kube::ResourceExt;
use larder_operator::resolve::Resources;

use super::say;
use crate::folder::Folder;
use crate::{documents, manifest};

const REREAD: Duration = Duration::from_millis(200);

pub struct Watched {
    path: PathBuf,
    pub cluster: String,
    pub resources: Resources,
    /// The file as last judged, and as last seen.
    judged: Vec<u8>,
    seen: Vec<u8>,
    read_at: Instant,
    edits: usize,
}

impl Watched {
    pub fn open(
        path: PathBuf,
        cluster: Option<&str>,
        store_hosts: Vec<String>,
        folder: &Folder,
    ) -> anyhow::Result<Self> {
        let bytes = documents::read(&path)?;
        let cluster = manifest::cluster(&path, &manifest::parse(&path, &bytes)?, cluster)?;
        let (resources, read_at) = (Resources { store_hosts, ..Resources::default() }, Instant::now());
        let mut manifest = Self { path, cluster, resources, judged: bytes.clone(), seen: bytes, read_at, edits: 0 };
        manifest.apply(folder)?;
        Ok(manifest)
    }

    fn apply(&mut self, folder: &Folder) -> anyhow::Result<()> {
        let mut resources = manifest::parse(&self.path, &self.judged)?;
        // An editor may leave the file empty for a moment, and that must not delete every cache.
        manifest::cluster(&self.path, &resources, Some(&self.cluster))?;
        manifest::check_edit(&self.path, &resources, &self.resources)?;
        resources.store_hosts.clone_from(&self.resources.store_hosts);
        self.edits += 1;
        for cache in resources.caches.iter_mut().map(Arc::make_mut) {
            let old = self.resources.caches.iter().find(|old| old.name_any() == cache.name_any());
            cache.metadata.uid =
                Some(old.and_then(|old| old.uid()).unwrap_or_else(|| format!("{}#{}", cache.name_any(), self.edits)));
        }
        // The older of two caches keeps a Redis database that both ask for, wherever it stands in the file.
        resources.caches.sort_by_key(|cache| {
            self.resources.caches.iter().position(|old| old.uid() == cache.uid()).unwrap_or(usize::MAX)
        });
        let resolved = resources.resolve(&self.cluster, Some(&folder.0));
        manifest::check_levels(&self.path, &resolved)?;
        manifest::warnings(&resources, &resolved).iter().for_each(|warning| eprintln!("warning: {warning}"));
        self.resources = resources;
        Ok(())
    }

    /// An edit is taken once the file has been the same twice, so that half a save is not.
    pub fn reread(&mut self, folder: &Folder) {
        if self.read_at.elapsed() < REREAD || !self.path.is_file() {
            return;
        }
        self.read_at = Instant::now();
        let Ok(bytes) = documents::read(&self.path) else { return };
        if std::mem::replace(&mut self.seen, bytes) == self.seen && self.seen != self.judged {
            self.judged.clone_from(&self.seen);
            match self.apply(folder) {
                Ok(()) => say(format_args!("Applied {}", self.path.display())),
                Err(error) => eprintln!("larder: the edit was not applied: {error:#}"),
            }
        }
    }
}
