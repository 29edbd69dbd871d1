//! The member's own disk: one file without a name, so that it ends with the process.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use larder_tiering::Extent;

/// Written pages count against the container's memory until they are on the disk.
const SYNC_EVERY: usize = 4 << 20;

pub struct Disk {
    file: File,
    unsynced: usize,
}

impl Disk {
    pub fn open(folder: &Path) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(folder)?, unsynced: 0 })
    }

    pub fn write(&mut self, extent: Extent, value: &[u8]) -> io::Result<()> {
        self.file.write_all_at(value, extent.offset)?;
        self.unsynced += value.len();
        if self.unsynced >= SYNC_EVERY {
            self.unsynced = 0;
            self.file.sync_data()?;
            #[cfg(target_os = "linux")]
            rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed)?;
        }
        Ok(())
    }

    pub fn read(&self, extent: Extent) -> io::Result<Vec<u8>> {
        let mut value = vec![0; extent.length as usize];
        self.file.read_exact_at(&mut value, extent.offset).map(|()| value)
    }
}
