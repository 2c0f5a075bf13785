//! `listen_only`: the rules for a meter to which the unit never sends.

use super::{Access, Bus, Medium, Meter, Table, own_secrets::OwnSecrets};
use crate::{document::ConfigError, model::Protocol};
use dlms::security::{Ciphering, Form, Keys, Protection};
use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

impl Meter {
    /// Whether it is a DLMS meter that is never polled. All its readings come from its pushes.
    pub(crate) fn only_pushes(&self) -> bool {
        self.is_listen_only && !self.bus.protocol.only_talks()
    }

    /// Why the operation that has this name cannot be carried out on the meter.
    pub(crate) fn lacks(&self, operation: &str) -> Option<String> {
        if self.only_pushes() && operation != "redate" {
            return Some(format!("`{operation}` needs a request, and the meter is `listen_only`"));
        }
        let protocol = self.bus.protocol;
        (!protocol.has_operation(operation)).then(|| protocol.lacks(operation))
    }

    /// Whether the meter's pushes come on a line that the unit opens, and not to one of its listeners.
    pub(crate) fn pushes_on_line(&self) -> bool {
        self.bus.pushes && (self.bus.is_shared() || self.host.is_some())
    }
}

/// Returns whether the meter is listened to. `given` is its key `listen_only`.
pub(super) fn resolve(given: Option<bool>, bus: &Bus, table: &Table<'_>) -> Result<bool, ConfigError> {
    let protocol = bus.protocol;
    let cause = match given {
        Some(false) if protocol.only_talks() => format!("a {protocol} meter cannot be polled"),
        _ if protocol.only_talks() => return Ok(true),
        None | Some(false) => return Ok(false),
        _ if protocol.is_native() || bus.framing.signs_on() => {
            "only P1, SML, and DLMS without a sign-on send without being asked".to_owned()
        }
        _ if bus.is_shared() && !bus.pushes => {
            "its bus needs pushes = true, to keep the line open".to_owned()
        }
        _ => return Ok(true),
    };
    Err(table.error("listen_only", cause))
}

/// The access of a meter that names none. The meter's own keys are filled in afterwards.
pub(super) fn access(
    bus: &Bus,
    secrets: &OwnSecrets<'_>,
    table: &Table<'_>,
) -> Result<Arc<Access>, ConfigError> {
    let [encryption, authentication, master] = secrets.keys.map(|key| key.is_some());
    let unused = [("password", secrets.password.is_some()), ("master_key", master)];
    table.forbid(&unused, "a meter that is only listened to has no use for this")?;
    table
        .forbid(&[("encryption_key", encryption && bus.protocol == Protocol::Sml)], "SML is not ciphered")?;
    table.forbid(
        &[("authentication_key", authentication && !encryption)],
        "this needs `encryption_key` too",
    )?;
    let usual = if bus.protocol == Protocol::P1 { native::p1::USUAL_AUTHENTICATION_KEY } else { [0; 16] };
    let keys = Keys::Aes { encryption: vec![0; 16].into(), authentication: usual.to_vec().into() };
    let ciphering = Ciphering { keys, protection: Protection::Both, form: Form::GeneralGlobal };
    Ok(Arc::new(Access { ciphering: encryption.then_some(ciphering), ..Access::public() }))
}

/// Reports the meters that need a line of their own, and share one.
pub(super) fn shared_lines(meters: &BTreeMap<String, Arc<Meter>>, table: &Table<'_>) -> Vec<ConfigError> {
    let mut lines = HashMap::<_, Vec<&str>>::new();
    if meters.values().any(|meter| meter.is_listen_only) {
        for meter in meters.values() {
            lines.entry((&meter.bus.name, &meter.host, &meter.node)).or_default().push(&meter.name);
        }
    }
    let error = |meter: &Arc<Meter>| {
        let neighbours = lines.get(&(&meter.bus.name, &meter.host, &meter.node))?;
        let other = neighbours.iter().find(|name| **name != meter.name);
        let is_named = meter.serial.is_some() || meter.system_title.is_some();
        let needs_host = matches!(meter.bus.medium, Medium::Tcp | Medium::Udp) && meter.host.is_none();
        let cause = match (other, meter.bus.protocol) {
            (Some(other), protocol) if protocol.only_talks() => format!(
                "a {protocol} meter needs its line to itself, and \"{other}\" is on it too; give each a bus of its own"
            ),
            _ if !meter.only_pushes() || is_named => return None,
            _ if needs_host => {
                "its pushes need a `host`, a `serial` or a `system_title` to be known by".to_owned()
            }
            (Some(other), _) if meter.address == 0 => format!(
                "\"{other}\" is on the same line, so its pushes need an `address`, a `serial` or a `system_title` to be known by"
            ),
            _ => return None,
        };
        Some(table.at(&meter.name).error("bus", cause))
    };
    meters.values().filter_map(error).collect()
}
