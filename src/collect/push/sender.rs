//! Which meter a push comes from. In doubt it is none, so that no values are stored for the wrong meter.

use crate::{
    collect::{
        driver::SenderNames,
        inbox::{PushOrigin, SenderAddress},
    },
    config::{Config, Meter},
    store::{Alias, Result, Store},
};
use std::sync::Arc;

pub(super) struct SenderLookup<'a> {
    pub(super) store: &'a Store,
    pub(super) config: &'a Config,
    pub(super) origin: &'a PushOrigin,
    pub(super) address: SenderAddress,
}

impl SenderLookup<'_> {
    /// Looks for the meter by its system title, then by what it calls itself, then by where the push was received.
    pub(super) fn find(&self, title: Option<[u8; 8]>, names: &SenderNames) -> Result<Option<Arc<Meter>>> {
        if let Some(meter) = self.owner_of_line() {
            return Ok(Some(meter));
        }
        let meter = match self.by_title(title)? {
            Some(meter) => Some(meter),
            None => self.only(self.by_names(names)?).or_else(|| self.by_origin()),
        };
        let Some(meter) = meter else { return Ok(None) };
        Ok((!self.contradicts(&meter, names)?).then_some(meter))
    }

    /// A meter that only pushes, and has its line to itself, is the sender whatever the push says.
    fn owner_of_line(&self) -> Option<Arc<Meter>> {
        let is_line = matches!(self.origin, PushOrigin::Line { .. });
        let has_address = |meter: &Meter| meter.address != 0 && meter.bus.is_shared();
        let meter = is_line.then(|| self.by_origin())?.filter(|it| it.only_pushes() && !has_address(it))?;
        let mut neighbours = self.config.meters.values().filter(|it| it.name != meter.name);
        (!neighbours.any(|it| self.is_at_origin(it))).then_some(meter)
    }

    fn by_names(&self, SenderNames { stated, guessed }: &SenderNames) -> Result<Vec<Arc<Meter>>> {
        for text in stated.device_name.iter().chain(&stated.serial).chain(guessed) {
            for (kind, alias) in [(Alias::DeviceName, &**text), (Alias::Serial, text.trim_start_matches('0'))]
            {
                let named = self.known_as(kind, alias)?;
                if !named.is_empty() {
                    return Ok(named);
                }
            }
        }
        let is_named = |serial: &String| stated.has_serial(serial) || guessed.contains(serial);
        Ok(self
            .config
            .meters
            .values()
            .filter(|meter| meter.serial.as_ref().is_some_and(is_named))
            .cloned()
            .collect())
    }

    pub(super) fn by_title(&self, title: Option<[u8; 8]>) -> Result<Option<Arc<Meter>>> {
        let Some(title) = title else { return Ok(None) };
        let mut titled = self.known_as(Alias::SystemTitle, &hex::encode(title))?;
        titled.retain(|meter| meter.system_title.is_none());
        titled.extend(self.config.meters.values().filter(|meter| meter.system_title == Some(title)).cloned());
        Ok(self.only(titled))
    }

    pub(super) fn title_of(&self, meter: &Meter) -> Result<Option<[u8; 8]>> {
        let learnt = self.store.alias(&meter.name, Alias::SystemTitle)?;
        Ok(meter.system_title.or_else(|| hex::decode(learnt?).ok()?.try_into().ok()))
    }

    pub(super) fn by_origin(&self) -> Option<Arc<Meter>> {
        if let PushOrigin::Line { meter: Some(name), .. } = self.origin {
            return self.config.meters.get(name).cloned();
        }
        let mut here: Vec<_> = self.config.meters.values().filter(|meter| self.is_at_origin(meter)).collect();
        // The only meter that is configured need not be the only one on the wire.
        let is_alone = here.len() == 1;
        here.retain(|meter| match self.address {
            _ if meter.only_pushes() && meter.address == 0 => is_alone,
            SenderAddress::Full { physical, logical } if meter.address_width != Some(1) => {
                physical == meter.address && (is_alone || logical == meter.logical_device)
            }
            SenderAddress::Logical(logical) => is_alone || logical == meter.address,
            SenderAddress::Full { .. } | SenderAddress::Unknown => is_alone,
        });
        here.pop().filter(|_| here.is_empty()).cloned()
    }

    fn is_at_origin(&self, meter: &Meter) -> bool {
        match self.origin {
            PushOrigin::Peer(address) => {
                meter.host.as_ref().and_then(|host| host.name.split('%').next()?.parse().ok())
                    == Some(*address)
            }
            PushOrigin::Line { bus, .. } => meter.bus.name == *bus && meter.bus.is_shared(),
        }
    }

    fn known_as(&self, kind: Alias, alias: &str) -> Result<Vec<Arc<Meter>>> {
        let names = self.store.meters_known_as(kind, alias)?;
        Ok(names.iter().filter_map(|name| self.config.meters.get(name).cloned()).collect())
    }

    /// Picks one of the meters that match. Several may, because different makers use the same serial
    /// numbers, and some give all their meters one system title.
    fn only(&self, mut meters: Vec<Arc<Meter>>) -> Option<Arc<Meter>> {
        if meters.len() > 1 {
            return self.by_origin().filter(|here| meters.iter().any(|meter| meter.name == here.name));
        }
        meters.pop()
    }

    /// Whether the sender gives itself a name or a serial number, and neither is this meter's.
    fn contradicts(&self, meter: &Meter, SenderNames { stated, .. }: &SenderNames) -> Result<bool> {
        let store = self.store;
        let serial = store.alias(&meter.name, Alias::Serial)?.or_else(|| meter.serial.clone());
        let by_name = stated
            .device_name
            .as_ref()
            .zip(store.alias(&meter.name, Alias::DeviceName)?)
            .map(|(own, known)| *own == known);
        // Some meters put their serial number where the name belongs.
        let has_serial = |known: &String| {
            stated.has_serial(known)
                || stated.device_name.as_ref().is_some_and(|it| it.trim_start_matches('0') == known)
        };
        Ok(by_name != Some(true)
            && !serial.as_ref().is_some_and(has_serial)
            && (by_name.is_some() || (serial.is_some() && stated.serial.is_some())))
    }
}
