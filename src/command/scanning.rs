//! Carries out a `scan`. Each step is a separate request to the bus, so that collection goes on in between.

use super::{
    AttemptOutcome, BusRouter, Calls, Found, MeterCommand, Scan, Status,
    run::Run,
    secondary_search::SecondarySearch,
    sweep::{self, Sign},
};
use crate::config::{Bus, Meter};
use serde::{Serialize, de::DeserializeOwned};
use std::{sync::Arc, time::Duration};

/// A scan reports its progress this often, because an installer is watching.
const REPORTS: Duration = Duration::from_secs(3);

#[derive(Serialize)]
struct Scanned<'a> {
    addresses: usize,
    tried: usize,
    found: &'a [Found],
}

pub(super) async fn scan(run: &Arc<Run>, router: &BusRouter, scan: &Scan) -> Result<Status, Status> {
    run.unless_halted(try_addresses(run, router, scan)).await?
}

async fn try_addresses(run: &Arc<Run>, router: &BusRouter, scan: &Scan) -> Result<Status, Status> {
    let mut probes = scan.probes(&run.config()).map_err(Status::rejected)?;
    let (addresses, mut tried, mut found) = (probes.len(), 0, Vec::new());
    while tried < addresses {
        // A sweep says nothing for many seconds, so all that is known is reported before it.
        run.report_every(Duration::ZERO, "", &Scanned { addresses, tried, found: &found });
        let part = Vec::from_iter(probes.by_ref().take(Scan::ADDRESSES_AT_ONCE));
        let (count, part) = (part.len(), without_empty(run, router, scan, part).await?);
        tried += count - part.len();
        for probe in part {
            if let Some(mut search) = SecondarySearch::at(&probe) {
                while let Some(probe) = search.next_probe() {
                    search.note(ask::<Vec<Found>>(run, router, probe, None).await?.pop());
                    run.report_every(REPORTS, "", &Scanned { addresses, tried, found: &found });
                }
                found.extend(search.finish());
            } else {
                found.extend(ask::<Vec<Found>>(run, router, probe, None).await?);
            }
            tried += 1;
            run.report_every(REPORTS, "", &Scanned { addresses, tried, found: &found });
        }
    }
    Ok(Status::done(&found))
}

/// Leaves out the addresses that a sweep shows to be empty. The others then get the bus's whole timeout.
async fn without_empty(
    run: &Arc<Run>,
    router: &BusRouter,
    scan: &Scan,
    probes: Vec<Meter>,
) -> Result<Vec<Meter>, Status> {
    let Some(first) = probes.first().filter(|_| sweep::suits(&probes)) else { return Ok(probes) };
    let whole = run.config().bus(&scan.bus).map_err(Status::rejected)?.timeout;
    let timeout = if scan.timeout_ms.is_some() { first.bus.timeout } else { whole };
    let patient = Arc::new(Bus { timeout, ..Bus::clone(&first.bus) });
    let caller = Meter { bus: patient.clone(), ..first.clone() };
    let signs = sweep::sweep(&probes, |calls| ask(run, router, caller.clone(), Some(calls))).await?;
    let in_doubt = signs.values().filter(|sign| matches!(sign, Sign::InDoubt)).count();
    let keep = |probe: Meter| match signs.get(&probe.address)? {
        Sign::Answered { width } => {
            Some(Meter { bus: patient.clone(), address_width: Some(*width), ..probe })
        }
        Sign::InDoubt if in_doubt <= sweep::MANY_IN_DOUBT => Some(Meter { bus: patient.clone(), ..probe }),
        // The whole timeout at every address would take many minutes.
        Sign::InDoubt => Some(probe),
    };
    Ok(probes.into_iter().filter_map(keep).collect())
}

async fn ask<T: DeserializeOwned>(
    run: &Arc<Run>,
    router: &BusRouter,
    probe: Meter,
    calls: Option<Calls>,
) -> Result<T, Status> {
    let (meter, progress, is_brief) = Default::default();
    let command = Arc::new(MeterCommand { run: run.clone(), meter, progress, is_brief, calls });
    match router.attempt(Arc::new(probe), command).await {
        AttemptOutcome::Done(result) => serde_json::from_str(result.get()).map_err(Status::failed),
        AttemptOutcome::Failed(error, _) | AttemptOutcome::Unreached(error) | AttemptOutcome::Busy(error) => {
            Err(Status::failed(error))
        }
        _ => Err(run.halted().await),
    }
}
