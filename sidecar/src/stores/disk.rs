//! The thread that reads and writes the member's disk, in the order in which it is asked.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock, mpsc},
};

use bytes::Bytes;
use larder_replication::DiskTicket;
use parking_lot::Mutex;

use crate::driver::Driver;

/// A write, with the value, or a read.
type Job = (DiskTicket, Option<Bytes>);

pub struct Disk {
    folder: Option<PathBuf>,
    /// The state machine bounds what it has under way. The thread starts with the first job.
    jobs: OnceLock<mpsc::Sender<Job>>,
    failure: Mutex<Option<String>>,
}

impl Disk {
    pub fn new(folder: Option<PathBuf>) -> Self {
        Self { folder, jobs: OnceLock::new(), failure: Mutex::default() }
    }

    pub fn outcome(&self) -> Result<(), String> {
        self.folder.as_ref().ok_or("the pod has no disk, as it is older than the disk tier; restart it")?;
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    pub fn submit(&self, driver: &Arc<Driver>, job: Job) {
        let start = || {
            let ((jobs, queue), (done, mut results)) = (mpsc::channel(), tokio::sync::mpsc::unbounded_channel());
            let (owner, driver) = (driver.clone(), driver.clone());
            std::thread::spawn(move || owner.disk.work(&queue, |result| _ = done.send(result)));
            tokio::spawn(async move {
                let mut batch = Vec::new();
                while results.recv_many(&mut batch, 256).await > 0 {
                    driver.turn(|state| {
                        for (ticket, value, written) in batch.drain(..) {
                            match written {
                                Some(succeeded) => state.member.handle_disk_written(&ticket, &value, succeeded),
                                None => state.member.handle_disk_read(&ticket, &value),
                            }
                        }
                    });
                }
            });
            jobs
        };
        _ = self.jobs.get_or_init(start).send(job);
    }

    fn work(&self, queue: &mpsc::Receiver<Job>, done: impl Fn((DiskTicket, Bytes, Option<bool>))) {
        let mut file = larder_stores::Disk::open(self.folder.as_deref().unwrap_or("".as_ref()));
        for (ticket, value) in queue {
            let file = file.as_mut().map_err(|error| error.to_string());
            let Some(value) = value else {
                match file.and_then(|file| file.read(ticket.extent).map_err(|error| error.to_string())) {
                    Ok(value) => done((ticket, value.into(), None)),
                    Err(error) => {
                        tracing::error!(error, "cannot read the disk; ending, so that the other copies take over");
                        std::process::exit(1);
                    }
                }
                continue;
            };
            let written = file.and_then(|file| file.write(ticket.extent, &value).map_err(|error| error.to_string()));
            let failure = written.as_ref().err().map(|error| format!("cannot write to the disk: {error}"));
            if let (None, Some(failure)) = (std::mem::replace(&mut *self.failure.lock(), failure.clone()), failure) {
                tracing::warn!("{failure}");
            }
            done((ticket, value, Some(written.is_ok())));
        }
    }
}
