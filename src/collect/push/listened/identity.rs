//! Which device a meter that is never polled is, going by its pushes.

use super::Listened;
use crate::{
    collect::driver::PushContents,
    model::{MeterState, Utc, text},
    store::{Alias, MeterStore, Result},
};
use tracing::{info, warn};

const MAX_SERIAL_CHARS: usize = 64;

impl Listened<'_> {
    /// Returns the serial number. One meter's pushes may give it, its device name, or neither. So only another
    /// name of the same kind shows another device.
    pub(super) fn identify(
        &self,
        meter_store: &MeterStore,
        state: &mut MeterState,
        contents: &PushContents<'_>,
        now: Utc,
    ) -> Result<String> {
        let (store, meter, stated) = (&self.services.store, self.meter, &contents.sender.stated);
        let serial = stated.serial.clone().or_else(|| other_identifier(contents));
        let aliases = [
            (Alias::Serial, serial.as_deref().map(|serial| serial.trim_start_matches('0'))),
            (Alias::DeviceName, stated.device_name.as_deref()),
        ];
        let mut is_replaced = false;
        for (kind, alias) in aliases {
            is_replaced |= store.alias(&meter.name, kind)?.zip(alias).is_some_and(|(old, new)| old != new);
        }
        for (kind, alias) in aliases {
            if (is_replaced || alias.is_some()) && store.alias(&meter.name, kind)?.as_deref() != alias {
                store.set_alias(&meter.name, kind, alias)?;
            }
        }
        // A device name need not hold the serial number, so it does not contradict the configured one.
        let configured = meter.serial.clone().filter(|_| !is_replaced);
        let named = serial.or(configured).or_else(|| stated.device_name.clone());
        let named =
            named.map(|name| text::printable(&name).chars().take(MAX_SERIAL_CHARS).collect::<String>());
        // If the meter never gives its serial number, only a change of the configured one shows a swap.
        let is_former = |serial: &str| state.replaced.as_ref().is_some_and(|(old, _)| old == serial);
        let is_reconfigured = store.alias(&meter.name, Alias::Serial)?.is_none() && meter.serial.is_some();
        let is_other = |old: &str, new: &str| {
            if is_replaced {
                old != new
            } else {
                is_reconfigured && !text::same_serial(old, new) && !is_former(new)
            }
        };
        match (state.serial.clone(), named) {
            (None, named) => {
                info!(serial = named, "heard");
                (state.serial, state.met) = (named.or_else(|| Some(meter.name.clone())), Some(now));
            }
            // Until now, the meter's name has stood in for its serial number.
            (Some(old), Some(new)) if old == meter.name && old != new && !is_replaced => {
                meter_store.name_device(&old, &new)?;
                state.serial = Some(new);
            }
            (Some(old), Some(new)) if is_other(&old, &new) => {
                warn!("serial number {new} has taken the place of {}", text::printable(&old));
                store.note_replacement(&meter.name, &old, &new, now, false)?;
                store.set_alias(&meter.name, Alias::SystemTitle, None)?;
                (state.serial, state.replaced, state.met) = (Some(new), Some((old, now)), Some(now));
                state.forget_profiles();
            }
            _ => {}
        }
        Ok(state.serial.clone().unwrap_or_default())
    }
}

/// Kamstrup gives a meter's number as the sixth identifier of the electricity objects.
fn other_identifier(contents: &PushContents<'_>) -> Option<String> {
    let item =
        contents.values.iter().find(|it| matches!(it.object.attribute.obis.0, [1, _, 0, 0, 5, 255]))?;
    Some(text::text_or_hex(item.value.as_bytes()?)).filter(|text| !text.is_empty())
}
