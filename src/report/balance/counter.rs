//! One meter's part in a balance: its import and export, on the primary side and in the balance's unit.

use crate::{
    config::{Balance, Config},
    model::Decimal,
    report::{
        Ratios, Views,
        energy::Flow,
        usage::{Day, Lack, Meterage, Used},
    },
    store::{self, Store},
};

pub(super) struct Counter<'a> {
    pub(super) meter: &'a str,
    pub(super) balance: &'a Balance,
    /// The balance's unit, and whether it is one of heat.
    pub(super) energy: (&'static str, bool),
    pub(super) store: &'a Store,
    pub(super) config: &'a Config,
}

impl Counter<'_> {
    /// Import and export, for each of `days`. A meter that records no export has none.
    pub(super) fn figures(
        &self,
        days: &[Day],
        views: &mut Views<'_>,
    ) -> store::Result<Vec<Result<[Decimal; 2], Lack>>> {
        let imports = match Meterage::find(self.meter, Meterage::CONSUMPTION, self.store, views)? {
            Some(it) if (it.flow == Flow::Heat) == self.energy.1 => self.primary(&it, days, views)?,
            Some(_) => return Ok(vec![Err(Lack::OtherEnergy); days.len()]),
            None => return Ok(vec![Err(Lack::NoData); days.len()]),
        };
        let exports = match Meterage::find(self.meter, &[Flow::Export], self.store, views)? {
            Some(it) if imports.iter().any(Result::is_ok) => self.primary(&it, days, views)?,
            _ => vec![Ok(Decimal::ZERO); days.len()],
        };
        Ok(imports.into_iter().zip(exports).map(|(import, export)| Ok([import?, export?])).collect())
    }

    fn primary(
        &self,
        meterage: &Meterage<'_>,
        days: &[Day],
        views: &mut Views<'_>,
    ) -> store::Result<Vec<Result<Decimal, Lack>>> {
        let convert = |(day, used): (&Day, Result<Used, Lack>)| {
            let ratio = used.as_ref().ok().map(|used| self.ratio(used, day)).transpose()?.flatten();
            Ok(used.and_then(|used| {
                let ratio = ratio.ok_or(Lack::RatioUnknown)?;
                used.in_unit(self.energy.0).and_then(|energy| energy.times(ratio)).ok_or(Lack::Doubtful)
            }))
        };
        days.iter().zip(meterage.measure(days, self.store, views)?).map(convert).collect()
    }

    /// `None` if it is not known to have been one and the same all day.
    fn ratio(&self, Used { source, .. }: &Used, day: &Day) -> store::Result<Option<Decimal>> {
        let given = self.balance.ratios.get(self.meter).copied();
        if given.is_some() || source.layout.ratios_applied || self.energy.1 {
            return Ok(given.or(Some(Decimal::ONE)));
        }
        let ratios = Ratios::new(&self.store.ratios_of(source.device)?, &source.layout.family, self.config);
        let [first, last] = [day.from, day.to].map(|time| {
            let [current, voltage] = ratios.at(time);
            current?.times(voltage?)
        });
        Ok(first.filter(|_| first == last))
    }
}
