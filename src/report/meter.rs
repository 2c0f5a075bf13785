//! A meter's passport, reachability and completeness.

use super::{CrossCheck, MeterHealth, MeterStatus, sub_meters::SubMeterLine};
use crate::{
    config::{Config, Meter, Number},
    model::{Gap, Kind, Labels, Problem, Protocol, RelayState, Utc},
    store::{self, Condition, Store},
};
use serde::Serialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

const GAPS_SHOWN: u32 = 10;

#[derive(Serialize)]
pub struct MeterReport {
    pub(crate) name: String,
    pub(crate) bus: String,
    pub(crate) protocol: Protocol,
    pub(crate) address: u16,
    /// It takes the place of `address` if that is a serial number or a secondary address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) long_address: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sign_on_address: Option<String>,
    /// The address by which the gateway reaches the meter. It is `None` until the unit has run with this
    /// meter.
    pub(crate) cache_address: Option<u16>,
    pub(crate) direct_address: Option<u16>,
    pub(crate) network: Option<u16>,
    pub(crate) labels: Labels,
    pub(crate) protected: bool,
    #[serde(skip_serializing_if = "crate::model::is_default")]
    pub(crate) listen_only: bool,
    /// Why Home Assistant does not show the meter, although it is meant to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) not_in_home_assistant: Option<&'static str>,
    /// The inner value is `None` if the state is not known. The outer one is `None` where the caller gives more.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) relay: Option<Option<&'static str>>,
    pub serial: Option<String>,
    pub family: Option<String>,
    pub passport: BTreeMap<String, Box<RawValue>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) sub_meters: Vec<SubMeterLine>,
    #[serde(skip)]
    pub(crate) status: MeterStatus,
    pub reachable: bool,
    pub last_contact: Option<Utc>,
    /// Seconds by which the meter's clock is ahead of the unit's.
    pub clock_error: Option<i64>,
    pub problem: Option<Problem>,
    /// The unit's own alarms about this meter.
    pub(crate) alarms: Vec<Condition>,
    /// See [`MeterHealth::is_complete`].
    pub complete: bool,
    /// The coverage of the profile that lacks most.
    pub coverage: f64,
    pub cross_check: CrossCheck,
    /// The forms of request that are avoided, because the meter does not survive them.
    pub workarounds: Vec<String>,
    #[serde(skip)]
    pub(crate) twin: Option<String>,
    pub profiles: BTreeMap<String, ProfileReport>,
    pub journals: BTreeMap<String, ProfileReport>,
    /// The last `seq` of each profile, and of `events`.
    pub(crate) last_seq: BTreeMap<String, i64>,
}

#[derive(Serialize)]
pub struct ProfileReport {
    pub(crate) obis: String,
    pub rows: u64,
    pub oldest: Option<Utc>,
    pub newest: Option<Utc>,
    pub complete: bool,
    /// The meter has shown rows that have no usable time or shape.
    pub unreadable_rows: bool,
    /// How many rows the gaps would hold. It is known only if rows come at a fixed period.
    pub(crate) missing_rows: Option<i64>,
    /// Of the rows from `oldest` to `newest`, the share that is stored, from 0 to 1.
    pub(crate) completeness: Option<f64>,
    /// The same share, up to the last row that is due now. It is 0 for a profile without rows.
    pub coverage: Option<f64>,
    pub gap_count: i64,
    /// The latest few gaps.
    pub gaps: Vec<Gap>,
}

impl MeterReport {
    /// Without a store, nothing is known beyond the configuration.
    pub fn new(meter: &Meter, config: &Config, store: Option<&Store>, now: Utc) -> store::Result<Self> {
        let make = || Self::make(meter, config, store, now);
        store.map_or_else(make, |store| store.in_one_view(make))
    }

    fn make(meter: &Meter, config: &Config, store: Option<&Store>, now: Utc) -> store::Result<Self> {
        let number = |kind, name| store.map_or(Ok(None), |store| store.number(kind, name));
        let health = MeterHealth::new(meter, config, store, now)?;
        let has_channels = health.model.as_ref().is_some_and(|model| !model.channels.is_empty());
        let (family, passport) = health.model.map(|model| (model.family, model.passport)).unzip();
        let mut report = Self {
            cache_address: number(Number::Cache, &meter.name)?,
            direct_address: number(Number::Direct, &meter.name)?,
            network: number(Number::Network, &meter.bus.name)?,
            name: meter.name.clone(),
            bus: meter.bus.name.clone(),
            protocol: meter.bus.protocol,
            address: meter.address,
            long_address: meter.long_address.map(|_| meter.address_number()),
            sign_on_address: meter
                .bus
                .sign_on
                .address()
                .filter(|_| meter.bus.framing.signs_on())
                .map(str::to_owned),
            labels: meter.record.labels.clone(),
            protected: meter.is_protected,
            listen_only: meter.is_listen_only,
            // The feed of rows reports a damaged store.
            not_in_home_assistant: super::why_not_in_home_assistant(meter, config, store).unwrap_or_default(),
            relay: Some(health.state.relay.as_ref().map(RelayState::name)),
            serial: health.state.serial,
            family: family.or_else(|| meter.family.clone()),
            passport: passport.unwrap_or_default(),
            sub_meters: Vec::new(),
            status: health.status,
            reachable: health.is_reachable,
            last_contact: health.state.last_contact,
            clock_error: health.state.clock_error,
            problem: health.problem,
            alarms: store.map(|store| store.conditions(Some(&meter.name))).transpose()?.unwrap_or_default(),
            complete: health.is_complete,
            coverage: health.coverage,
            cross_check: health.cross_check,
            workarounds: health.state.learned.workarounds.in_use(now),
            twin: health.twin,
            profiles: BTreeMap::new(),
            journals: BTreeMap::new(),
            last_seq: store.map(|store| store.last_seqs(&meter.name)).transpose()?.unwrap_or_default(),
        };
        let Some(store) = store else { return Ok(report) };
        if let Some(serial) = report.serial.as_ref().filter(|_| has_channels) {
            report.sub_meters = SubMeterLine::all_of(&meter.name, serial, store)?;
        }
        // A profile that is switched off is shown only if it has rows from before that.
        for profile in health.profiles.iter().filter(|it| it.is_collected || it.stored.position.rows > 0) {
            let (layout, position) = (&profile.stored.source.layout, &profile.stored.position);
            let (gap_count, gaps) = if profile.has_gaps {
                store.gaps(&profile.stored.source, GAPS_SHOWN)?
            } else {
                (0, Vec::new())
            };
            let profile = ProfileReport {
                obis: layout.printed_code(),
                rows: position.rows,
                oldest: position.oldest,
                newest: position.newest,
                complete: profile.is_complete,
                unreadable_rows: position.has_unreadable,
                missing_rows: profile.missing_rows,
                completeness: profile.completeness,
                coverage: profile.coverage,
                gap_count,
                gaps,
            };
            let group = if layout.kind == Kind::Events { &mut report.journals } else { &mut report.profiles };
            group.insert(layout.name.clone(), profile);
        }
        Ok(report)
    }

    pub fn all(&self) -> impl Iterator<Item = &ProfileReport> {
        self.profiles.values().chain(self.journals.values())
    }
}
