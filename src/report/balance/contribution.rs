//! One meter's part in a balance: its import and export, on the primary side and in the balance's unit.

use crate::{
    config::{Balance, Config},
    model::Decimal,
    report::{
        Ratios, Views,
        energy::Flow,
        usage::{Day, EnergyProfiles, MissingReason, Used},
    },
    store::{self, Store},
};

pub(super) struct Contribution<'a> {
    pub(super) meter: &'a str,
    pub(super) balance: &'a Balance,
    /// The balance's unit of measure, and whether the balance is one of heat or water.
    pub(super) energy: (&'static str, bool),
    pub(super) store: &'a Store,
    pub(super) config: &'a Config,
}

impl Contribution<'_> {
    /// Import and export, for each of `days`. A meter that records no export has none.
    pub(super) fn figures(
        &self,
        days: &[Day],
        views: &mut Views<'_>,
    ) -> store::Result<Vec<Result<[Decimal; 2], MissingReason>>> {
        let imports = match EnergyProfiles::find(self.meter, EnergyProfiles::CONSUMPTION, self.store, views)?
        {
            Some(it) if self.fits(&it) => self.primary(&it, days, views)?,
            Some(_) => return Ok(vec![Err(MissingReason::OtherEnergy); days.len()]),
            None => return Ok(vec![Err(MissingReason::NoData); days.len()]),
        };
        let exports = match EnergyProfiles::find(self.meter, &[Flow::Export], self.store, views)? {
            Some(it) if imports.iter().any(Result::is_ok) => self.primary(&it, days, views)?,
            _ => vec![Ok(Decimal::ZERO); days.len()],
        };
        Ok(imports.into_iter().zip(exports).map(|(import, export)| Ok([import?, export?])).collect())
    }

    /// Cold and hot water may be in one balance, because a house heats some of the water that it takes.
    fn fits(&self, profiles: &EnergyProfiles<'_>) -> bool {
        let (unit, is_heat_or_water) = self.energy;
        profiles.flow.is_electric() != is_heat_or_water && (profiles.unit == "m3") == (unit == "m3")
    }

    fn primary(
        &self,
        profiles: &EnergyProfiles<'_>,
        days: &[Day],
        views: &mut Views<'_>,
    ) -> store::Result<Vec<Result<Decimal, MissingReason>>> {
        let convert = |(day, used): (&Day, Result<Used, MissingReason>)| {
            let ratio = used.as_ref().ok().map(|used| self.ratio(used, day)).transpose()?.flatten();
            Ok(used.and_then(|used| {
                let ratio = ratio.ok_or(MissingReason::RatioUnknown)?;
                used.in_unit(self.energy.0)
                    .and_then(|energy| energy.times(ratio))
                    .ok_or(MissingReason::Doubtful)
            }))
        };
        days.iter().zip(profiles.measure(days, self.store, views)?).map(convert).collect()
    }

    /// Returns `None` unless the transformer ratio is known to have been the same all day.
    fn ratio(&self, Used { source, .. }: &Used, day: &Day) -> store::Result<Option<Decimal>> {
        let given = self.balance.ratios.get(self.meter).copied();
        if given.is_some() || self.energy.1 {
            return Ok(given.or(Some(Decimal::ONE)));
        }
        Ratios::energy_factor(self.meter, source, [day.from, day.to], self.store, self.config)
    }
}
