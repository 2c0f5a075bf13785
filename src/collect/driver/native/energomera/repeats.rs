//! No value is believed after one answer.
//!
//! An answer names neither its date nor, in the IEC dialect, its meter. The link counts the late answers of this
//! meter, but knows nothing of its neighbours'. Two errors in one answer can also cancel out in a check of 7 or
//! 8 bits.

use super::super::{
    client::{Answer, Fault},
    link::{Link, Request},
};
use crate::collect::driver::{error::Refusal, session::Session};
use dlms::client::Error;
use std::time::Duration;

const MAX_PAIRS: usize = 3;
const COPY_MARGIN: Duration = Duration::from_millis(10);

pub(super) fn garbled() -> Fault {
    Refusal::Request(Error::Garbled).into()
}

pub(super) async fn once(
    link: &mut Link,
    session: &mut Session<'_>,
    request: Request<'_>,
) -> Answer<Vec<u8>> {
    link.ask(session, Request { is_self_describing: true, ..request }).await
}

/// A copy of the answer `before` must not pass for the next answer, so it is given time to arrive and be dropped.
async fn again(
    link: &mut Link,
    session: &mut Session<'_>,
    request: Request<'_>,
    before: &[u8],
) -> Answer<Vec<u8>> {
    tokio::time::sleep(session.meter.bus.byte_time() * before.len() as u32 + COPY_MARGIN).await;
    once(link, session, request).await
}

/// Whether an answer is taken at once, because it would do harm to ask again.
type IsFinal<'f> = &'f (dyn Fn(&[u8]) -> bool + Sync);

/// Asks for values that do not change, until two answers in a row `agree`.
pub(super) async fn fixed(
    link: &mut Link,
    session: &mut Session<'_>,
    request: Request<'_>,
    is_final: IsFinal<'_>,
    agree: &(dyn Fn(&[u8], &[u8]) -> bool + Sync),
) -> Answer<Vec<u8>> {
    for _ in 0..MAX_PAIRS {
        let first = link.ask(session, request).await?;
        if is_final(&first) || agree(&first, &again(link, session, request, &first).await?) {
            return Ok(first);
        }
    }
    Err(garbled())
}

/// Asks for values that move. Returns one answer if it has come twice, and otherwise three. Their median lies
/// between two true values, even if one answer is false.
pub(super) async fn moving(
    link: &mut Link,
    session: &mut Session<'_>,
    request: Request<'_>,
    is_final: IsFinal<'_>,
) -> Answer<Vec<Vec<u8>>> {
    let first = once(link, session, request).await?;
    if is_final(&first) {
        return Ok(vec![first]);
    }
    let second = again(link, session, request, &first).await?;
    if first == second {
        return Ok(vec![first]);
    }
    let third = again(link, session, request, &second).await?;
    Ok(vec![first, second, third])
}
