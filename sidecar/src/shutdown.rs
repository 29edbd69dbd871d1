//! Ending well: a member stays until its copies are handed over and its changes stored.

use std::{
    io,
    process::ExitCode,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use larder_placement::MemberState;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    time::{Instant, sleep},
};

use crate::{core::Core, services::stores::Stores};

const POLL: Duration = Duration::from_millis(20);
/// A member that holds nothing waits this long for the operator to note that it is leaving.
const NOTICE: Duration = Duration::from_secs(1);
/// SIGKILL gives no chance to say what is lost, so a member that cannot finish says it this often.
const COMPLAIN: Duration = Duration::from_secs(2);

pub struct Shutdown {
    terminate: Signal,
    interrupt: Signal,
}

impl Shutdown {
    pub fn listen(supervised: bool) -> io::Result<Self> {
        if supervised {
            // The pipe closes however the supervisor ends.
            std::thread::spawn(|| {
                _ = io::copy(&mut io::stdin(), &mut io::sink());
                std::process::exit(1);
            });
        }
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    pub async fn requested(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

pub async fn leave(core: &Core, stores: &Stores, is_dismissed: &AtomicBool) -> ExitCode {
    core.begin_leaving();
    let began = Instant::now();
    let mut complained = began;
    loop {
        let done = core.turn(|state| {
            let noted = state.member.map().member(core.id()).is_none_or(|me| me.state != MemberState::Up);
            // As when the namespace is being deleted: no map will hand the copies over or call their changes due.
            if !noted && began.elapsed() > NOTICE {
                state.member.store_everything();
            }
            let handed_over = !state.member.holds_copies() && (noted || began.elapsed() > NOTICE);
            handed_over || (is_dismissed.load(Relaxed) && state.member.report().dirty == 0)
        });
        // Also after the last look: peers are spared the wait for this member's leases if they hear of its last map.
        sleep(POLL).await;
        if done {
            if core.map().members.iter().all(|member| member.id == core.id() || member.state != MemberState::Up) {
                stores.release_claims().await;
            }
            tracing::info!("left the cluster");
            return ExitCode::SUCCESS;
        }
        if complained.elapsed() > COMPLAIN {
            complained = Instant::now();
            report_unstored(core);
        }
    }
}

pub fn report_unstored(core: &Core) -> ExitCode {
    let report = core.turn(|state| state.member.report());
    tracing::warn!(unstored = report.dirty, bytes = report.bytes, "the handover is not finished");
    ExitCode::FAILURE
}
