//! Reads and writes the member's disk on a thread of its own, in the order in which the member asks.

use std::{
    path::PathBuf,
    sync::{Arc, mpsc},
};

use bytes::Bytes;
use larder_partition::{DiskJob, DiskTicket};
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::core::Core;

/// The most results that go into one turn.
const TOGETHER: usize = 256;

enum Done {
    Read { ticket: DiskTicket, value: Bytes },
    Written { ticket: DiskTicket, value: Bytes, succeeded: bool },
}

pub struct Disk {
    folder: Option<PathBuf>,
    failure: Mutex<Option<String>>,
}

impl Disk {
    pub fn new(folder: Option<PathBuf>) -> Self {
        Self { folder, failure: Mutex::default() }
    }

    pub fn outcome(&self) -> Result<(), String> {
        self.folder.as_ref().ok_or("the pod has no disk, as it is older than the disk tier; restart it")?;
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    /// The thread starts with the first job. The member bounds what is in the channels.
    pub async fn run(self: Arc<Self>, core: Arc<Core>) {
        let wanted = &core.outputs.disk_jobs;
        wanted.filled().await;
        let (jobs, queue) = mpsc::channel();
        let (done, mut results) = unbounded_channel();
        std::thread::spawn(move || self.work(&queue, &done));
        let mut batch = Vec::new();
        loop {
            for job in wanted.take() {
                _ = jobs.send(job);
            }
            tokio::select! {
                () = wanted.filled() => continue,
                _ = results.recv_many(&mut batch, TOGETHER) => {}
            }
            core.turn(|state| {
                for done in batch.drain(..) {
                    match done {
                        Done::Read { ticket, value } => state.member.handle_disk_read(&ticket, &value),
                        Done::Written { ticket, value, succeeded } => {
                            state.member.handle_disk_written(&ticket, &value, succeeded);
                        }
                    }
                }
            });
        }
    }

    fn work(&self, queue: &mpsc::Receiver<DiskJob>, done: &UnboundedSender<Done>) {
        let mut file = larder_stores::Disk::open(self.folder.as_deref().unwrap_or("".as_ref()));
        for job in queue {
            let file = file.as_mut().map_err(|error| error.to_string());
            _ = done.send(match job {
                DiskJob::Read(ticket) => {
                    let read = file.and_then(|file| file.read(ticket.extent).map_err(|error| error.to_string()));
                    let value = read.unwrap_or_else(|error| {
                        tracing::error!(error, "cannot read the disk; ending, so that the other copies take over");
                        std::process::exit(1)
                    });
                    Done::Read { ticket, value: value.into() }
                }
                DiskJob::Write(ticket, value) => {
                    let written =
                        file.and_then(|file| file.write(ticket.extent, &value).map_err(|error| error.to_string()));
                    let succeeded = written.is_ok();
                    self.note_failure(written.err().map(|error| format!("cannot write to the disk: {error}")));
                    Done::Written { ticket, value, succeeded }
                }
            });
        }
    }

    fn note_failure(&self, failure: Option<String>) {
        let mut last = self.failure.lock();
        if let (None, Some(failure)) = (&*last, &failure) {
            tracing::warn!("{failure}");
        }
        *last = failure;
    }
}
