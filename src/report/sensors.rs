//! Which values Home Assistant can show, and why it shows none of a meter.

use super::{Measure, Present};
use crate::{
    config::{Config, Meter},
    model::Layout,
    store::{self, Store},
};

impl Measure {
    /// Returns `device_class` and `unit_of_measurement`, or `None` if Home Assistant has no such sensor.
    pub(crate) fn sensor(&self) -> Option<(Option<&'static str>, &'static str)> {
        Some(match self.unit {
            unit @ ("Wh" | "J") => (Some("energy"), unit),
            // Releases that lack the class `reactive_energy` would refuse the whole device for it.
            unit @ ("varh" | "VAh") => (None, unit),
            "W" => (Some("power"), "W"),
            "var" => (Some("reactive_power"), "var"),
            "VA" => (Some("apparent_power"), "VA"),
            "V" => (Some("voltage"), "V"),
            "A" => (Some("current"), "A"),
            "Hz" => (Some("frequency"), "Hz"),
            "°C" => (Some("temperature"), "°C"),
            "m3" if self.medium == "gas" => (Some("gas"), "m³"),
            "m3" if self.medium.ends_with("water") => (Some("water"), "m³"),
            "m3" => (Some("volume"), "m³"),
            "m3/h" => (Some("volume_flow_rate"), "m³/h"),
            _ => return None,
        })
    }
}

/// Why Home Assistant does not show a meter that it is meant to show. Waiting for the first reading is no cause.
pub(crate) fn why_not_in_home_assistant(
    meter: &Meter,
    config: &Config,
    store: Option<&Store>,
) -> store::Result<Option<&'static str>> {
    if !config.home_assistant.as_ref().is_some_and(|it| it.shows(&meter.name)) {
        return Ok(None);
    }
    if config.mqtt.is_none() {
        return Ok(Some("there is no [mqtt] table that names its broker"));
    }
    let (mut present, mut model) = (None, None);
    if let Some(store) = store {
        let has_sensor = |present: &Present| present.measures.iter().any(|it| it.sensor().is_some());
        present = Present::new(&meter.name, store, config)?;
        if present.as_ref().is_some_and(has_sensor)
            || Present::of_sub_meters(&meter.name, store, config)?.iter().any(|(_, it)| has_sensor(it))
        {
            return Ok(None);
        }
        let serial = store.meter_state(&meter.name)?.serial;
        model = serial.map(|serial| store.device_model(&meter.name, &serial)).transpose()?.flatten();
    }
    let lacks_profile = model.is_some_and(|(_, model)| {
        model.profiles.iter().all(|it| ![Layout::INSTANT, Layout::PUSHED].contains(&it.name.as_str()))
    });
    Ok(if !meter.schedule.asks_for_present_values() {
        Some("its present values are switched off; give `instant` an interval under [schedule]")
    } else if present.is_some() {
        Some(
            "none of its present values has a known scaler and a unit that Home Assistant knows; a family file can give them under [scales]",
        )
    } else if lacks_profile && meter.only_pushes() {
        Some("its pushes have given no readings")
    } else if lacks_profile {
        Some(
            "it has shown no present values to this `access`; use another, or list them under `present_values` in a family file",
        )
    } else {
        None
    })
}
