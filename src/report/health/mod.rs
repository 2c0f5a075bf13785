//! Whether a meter, or the unit, is well. Only this module decides that; the interfaces show its results.

mod problems;
mod profile;
mod unit;

pub(crate) use problems::replacement;
pub(crate) use profile::ProfileHealth;
pub(crate) use unit::{UnitHealth, UnitStatus};

use super::CrossCheck;
use crate::{
    config::{Config, Meter},
    model::{Cause, DeviceModel, Kind, MeterState, Problem, Utc},
    store::{self, Store, StoredProfile},
};
use serde::{Deserialize, Serialize};

/// How a meter's latest visits have gone. It needs only the meter's state, so it is cheap for thousands of meters.
#[derive(Clone, Copy)]
pub(crate) struct Reachability {
    /// The meter has answered, and no failure of a visit is on record.
    pub(crate) is_reachable: bool,
    /// The meter is reachable, and has not lost even one exchange since its last good visit.
    pub(crate) is_steady: bool,
    /// Why visits fail, as the meter's own visit found. Its bus may explain that better.
    pub(crate) failure: Option<Cause>,
}

impl Reachability {
    pub(crate) fn of(state: &MeterState) -> Self {
        let is_reachable = state.last_contact.is_some() && state.problem.is_none();
        Self {
            is_reachable,
            is_steady: is_reachable && state.silent_since.is_none(),
            failure: state.problem.as_ref().map(|it| it.cause),
        }
    }
}

/// A meter's health in one word. The most urgent comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MeterStatus {
    Problem,
    /// The meter has not been identified, or has not been tried with its present settings.
    #[default]
    Unvisited,
    Filling,
    Ok,
}

/// What follows from what a meter has, what is due, and what is stored.
#[derive(Default)]
pub struct MeterHealth {
    pub(crate) state: MeterState,
    /// The device that answered last.
    pub(crate) model: Option<DeviceModel>,
    pub(crate) profiles: Vec<ProfileHealth>,
    pub(crate) cross_check: CrossCheck,
    /// Another configured meter that has the same device.
    pub(crate) twin: Option<String>,
    pub(crate) status: MeterStatus,
    /// The last visit with the present settings has reached the meter.
    pub(crate) is_reachable: bool,
    /// Every row that the meter had at the last visit is stored, and nothing keeps new rows from coming.
    pub is_complete: bool,
    /// The coverage of the profile that lacks most.
    pub(crate) coverage: f64,
    /// The one problem that most needs an installer's attention.
    pub problem: Option<Problem>,
}

impl MeterHealth {
    /// Without a store, nothing is known beyond the configuration.
    pub fn new(meter: &Meter, config: &Config, store: Option<&Store>, now: Utc) -> store::Result<Self> {
        store.map_or_else(|| Ok(Self::default()), |it| it.in_one_view(|| Self::judge(meter, config, it, now)))
    }

    fn judge(meter: &Meter, config: &Config, store: &Store, now: Utc) -> store::Result<Self> {
        let mut health = Self { state: store.meter_state(&meter.name)?, ..Self::default() };
        let state = &health.state;
        // The first release did not note the settings.
        let is_tried = state.tried.as_ref().is_none_or(|tried| *tried == meter.fingerprint(store.id()));
        health.is_reachable = is_tried && Reachability::of(state).is_reachable;

        let (mut lacks, mut doubt) = (None, None);
        let known =
            state.serial.as_ref().map(|serial| store.device_model(&meter.name, serial)).transpose()?;
        if let Some((serial, (device, model))) = state.serial.as_ref().zip(known.flatten()) {
            let profiles = store.stored_profiles(&model)?.into_iter();
            let with_gaps = store.profiles_with_gaps(device)?;
            let judge = |stored: StoredProfile| {
                let has_gaps = with_gaps.contains(&stored.source.layout.obis);
                ProfileHealth::new(stored, has_gaps, meter, state, config, store, now)
            };
            health.profiles = profiles.map(judge).collect::<store::Result<_>>()?;
            health.cross_check = CrossCheck::load(&meter.name, serial, store, now)?;
            health.twin = problems::twin(meter, &model, config, store)?;

            let left_out = problems::left_out(meter, state, &model, config);
            let zone = problems::wrong_zone(meter, state, now).filter(|_| is_tried);
            let zone =
                zone.map_or_else(|| problems::old_zone(meter, state, store, now), |it| Ok(Some(it)))?;
            let collected = || health.profiles.iter().filter(|it| it.is_collected);
            health.coverage =
                lowest_coverage(collected(), left_out.iter().any(|(kind, _)| *kind == Kind::Readings));
            let of_profiles = left_out.into_iter().map(|(_, problem)| problem);
            lacks = zone.or(of_profiles.chain(collected().filter_map(|it| it.problem.clone())).next());
            health.is_complete = health.is_reachable
                && lacks.is_none()
                && !model.profiles.is_empty()
                && collected().all(|it| it.is_complete);
            let twin = health.twin.as_ref().map(|twin| problems::duplicate(state, twin, now));
            doubt = twin.or_else(|| health.cross_check.problem()).or_else(|| problems::clock_in_doubt(state));
            health.model = Some(model);
        }

        let (overload, explanation) = match state.explanation.clone() {
            Some(it) if it.cause == Cause::BusTooSlow => (Some(it), None),
            explanation => (None, explanation),
        };
        health.problem = (state.problem.clone().map(|own| explanation.unwrap_or(own)))
            .or_else(|| problems::address_clash(meter, state, now))
            .or(lacks)
            .or_else(|| replacement(meter, state, now))
            .or(doubt)
            .or(overload);
        health.status = match (&health.problem, state.serial.is_some() && is_tried, health.is_complete) {
            (Some(_), ..) => MeterStatus::Problem,
            (None, false, _) => MeterStatus::Unvisited,
            (None, true, false) => MeterStatus::Filling,
            (None, true, true) => MeterStatus::Ok,
        };
        Ok(health)
    }
}

/// A profile that the meter has shown to be empty lacks nothing. A new meter has no monthly row yet.
fn lowest_coverage<'p>(
    profiles: impl Iterator<Item = &'p ProfileHealth> + Clone,
    lacks_profile: bool,
) -> f64 {
    let has_rows = profiles.clone().any(|it| it.stored.position.rows > 0);
    let owing = profiles.filter(|it| it.stored.position.rows > 0 || !it.is_complete);
    let lowest = owing.filter_map(|it| it.coverage).fold(1.0, f64::min);
    if has_rows && !lacks_profile { lowest } else { 0.0 }
}
