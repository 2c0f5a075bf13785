//! The search for secondary addresses. `native::mbus::Search` chooses the masks.

use super::dialogue::{Dialogue, Target};
use crate::{
    collect::{
        context::Collector,
        driver::{
            error::Failure,
            native::client::{Answer, Fault},
            session::{History, Session},
        },
    },
    config::Meter,
};
use dlms::client::Error;
use native::mbus::{Outcome, Search, Secondary};

/// Searches the whole bus of `meter`, on a line of its own. The meter's address does not matter.
pub async fn search_bus(collector: &Collector, meter: &Meter) -> Result<Search, String> {
    let (mut search, mut line) = (Search::default(), None);
    while let Some(mask) = search.mask() {
        let mut session = Session::new(collector, meter, &mut line, History::default());
        let outcome = try_mask(&mut session, mask).await;
        search.note(outcome.map_err(|failure| failure.problem(meter, collector.clock.now()).to_string())?);
    }
    Ok(search)
}

/// One step of a search, which fits into one turn on the bus. It fails only if the line does.
pub(in crate::collect::driver) async fn try_mask(
    session: &mut Session<'_>,
    mask: Secondary,
) -> Result<Outcome, Failure> {
    let mut dialogue = Dialogue::default();
    let meter = match dialogue.begin(session, Target::Secondary(mask)).await {
        Err(Fault::Failure(Failure::Protocol(Error::NoAnswer | Error::OnlyEcho))) => {
            return Ok(Outcome::Silence);
        }
        Err(fault) => Err(fault),
        Ok(()) => lone_meter(&mut dialogue, session, mask).await,
    };
    match meter {
        Ok(Some(meter)) => Ok(Outcome::One(meter)),
        Err(Fault::Failure(failure @ (Failure::NoLine(_) | Failure::LineLost(_)))) => Err(failure),
        Ok(None) | Err(_) => Ok(Outcome::Collision),
    }
}

/// Several acknowledgements at once look like one, and mixed telegrams may have a right checksum by chance. So
/// a second telegram must have the same identity, and a meter must answer to exactly that identity.
async fn lone_meter(
    dialogue: &mut Dialogue,
    session: &mut Session<'_>,
    mask: Secondary,
) -> Answer<Option<Secondary>> {
    let Some(meter) = dialogue.ask(session, Target::Secondary(mask), mask, true).await?.identity else {
        return Ok(None);
    };
    dialogue.ask(session, Target::Secondary(mask), meter.id_only(), false).await?;
    dialogue.begin(session, Target::Secondary(meter)).await?;
    dialogue.end(session, Target::Secondary(meter)).await;
    Ok(Some(meter))
}
