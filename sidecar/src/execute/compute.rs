//! Works out unions, intersections and orders of large values beside the member, which goes on serving.

use larder_redis::{Frame, LONG_WORK};
use larder_values::Failure;

use crate::memory::{Memory, Reservation};

/// A result is taken to be this many times as large as what it is made from, until it is known.
const GROWTH: usize = 2;

/// As [`larder_redis::Keys::compute`]. `reservation` grows by the memory of the result.
pub async fn compute<T: Send + 'static>(
    memory: &Memory,
    reservation: &mut Reservation,
    bytes: usize,
    work: impl FnOnce(usize) -> Result<T, Failure> + Send + 'static,
) -> Result<T, Frame> {
    let most = memory.max_collection();
    if bytes <= LONG_WORK {
        return Ok(work(most)?);
    }
    let held = reservation.bytes();
    let expected = most.min(GROWTH * bytes).min(memory.work.capacity().saturating_sub(held));
    if !reservation.resize(held + expected).await {
        return Err(Failure::no_work_memory().into());
    }
    let limit = most.min(expected + memory.work.available());
    match tokio::task::spawn_blocking(move || work(limit)).await.expect("a panic ends the process") {
        Err(Failure::Overgrown { .. } | Failure::ReplyTooLong(_)) if limit < most => {
            Err(Failure::no_work_memory().into())
        }
        result => Ok(result?),
    }
}
