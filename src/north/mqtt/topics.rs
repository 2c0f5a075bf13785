//! The only module that builds or parses MQTT topics. docs/mqtt.md is their reference.

use crate::store::MessageKey;

/// A topic below the unit's root.
#[derive(Clone, Copy)]
pub(super) enum Topic<'a> {
    Status,
    Config,
    Info {
        meter: &'a str,
    },
    Readings {
        meter: &'a str,
        profile: &'a str,
    },
    Events {
        meter: &'a str,
    },
    /// The values that Home Assistant shows.
    State {
        meter: &'a str,
    },
    Losses {
        balance: &'a str,
    },
    StoredMessage(&'a MessageKey),
    Command {
        id: &'a str,
    },
    CommandStatus {
        id: &'a str,
    },
    CimRequest,
    CimReply,
    CimCreated {
        noun: &'a str,
    },
}

impl<'a> Topic<'a> {
    /// The topic filter that matches every command.
    pub(super) const ANY_COMMAND: Self = Self::Command { id: "+" };
    /// No CIM topic adds more bytes than this to the root, even with the packet's header.
    pub(super) const MAX_CIM_BYTES: usize = 64;

    pub(super) fn cim_prefix(root: &str) -> String {
        format!("{root}/cim/")
    }

    /// Returns the whole topic name.
    pub(super) fn under(self, root: &str) -> String {
        match self {
            Self::Status => format!("{root}/status"),
            Self::Config => format!("{root}/config"),
            Self::Info { meter } => format!("{root}/meter/{meter}/info"),
            Self::Readings { meter, profile } => format!("{root}/meter/{meter}/readings/{profile}"),
            Self::Events { meter } => format!("{root}/meter/{meter}/events"),
            Self::State { meter } => format!("{root}/meter/{meter}/state"),
            Self::Losses { balance } => format!("{root}/losses/{balance}"),
            Self::StoredMessage(key) => match key {
                MessageKey::Alarm { meter: None } => format!("{root}/alarm"),
                MessageKey::Alarm { meter: Some(meter) } => format!("{root}/meter/{meter}/alarm"),
                MessageKey::CommandStatus { id } => Topic::CommandStatus { id }.under(root),
                MessageKey::Audit => format!("{root}/audit"),
                MessageKey::Push { meter: None } => format!("{root}/push"),
                MessageKey::Push { meter: Some(meter) } => format!("{root}/meter/{meter}/push"),
                MessageKey::Balance { name } => format!("{root}/balance/{name}"),
                MessageKey::Unknown { stored, .. } => format!("{root}/{stored}"),
            },
            Self::Command { id } => format!("{root}/cmd/{id}"),
            Self::CommandStatus { id } => format!("{root}/cmd/{id}/status"),
            Self::CimRequest => format!("{root}/cim/request"),
            Self::CimReply => format!("{root}/cim/reply"),
            Self::CimCreated { noun } => format!("{root}/cim/created/{noun}"),
        }
    }

    /// Recognises only the topics to which the unit subscribes.
    pub(super) fn parse(root: &str, name: &'a str) -> Option<Self> {
        let name = name.strip_prefix(root)?.strip_prefix('/')?;
        if name == "status" {
            return Some(Self::Status);
        }
        match name.split_once('/')? {
            ("cim", "request") => Some(Self::CimRequest),
            ("cmd", id) if !id.contains('/') => Some(Self::Command { id }),
            _ => None,
        }
    }
}

/// A topic filter for the same topic of every meter, or of every command.
pub(super) fn kind(root: &str, name: &str) -> String {
    match name.strip_prefix(root).map(|rest| rest.splitn(4, '/').collect::<Vec<_>>()).as_deref() {
        Some(["", group @ ("meter" | "cmd"), _, rest]) => format!("{root}/{group}/+/{rest}"),
        Some(_) => name.to_owned(),
        None => name.rsplitn(3, '/').last().map_or_else(String::new, |start| format!("{start}/+/config")),
    }
}

/// Home Assistant's discovery topics lie outside the unit's root.
pub(super) fn discovery(prefix: &str, device: &str) -> String {
    format!("{prefix}/device/{device}/config")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_messages_have_the_documented_topics() {
        let meter = || Some("a".to_owned());
        for (key, topic) in [
            (MessageKey::Alarm { meter: None }, "m/u/alarm"),
            (MessageKey::Alarm { meter: meter() }, "m/u/meter/a/alarm"),
            (MessageKey::CommandStatus { id: "7".to_owned() }, "m/u/cmd/7/status"),
            (MessageKey::Audit, "m/u/audit"),
            (MessageKey::Push { meter: None }, "m/u/push"),
            (MessageKey::Push { meter: meter() }, "m/u/meter/a/push"),
            (MessageKey::Balance { name: "b".to_owned() }, "m/u/balance/b"),
        ] {
            assert_eq!(Topic::StoredMessage(&key).under("m/u"), topic);
        }
    }

    #[test]
    fn only_commands_and_cim_requests_of_this_unit_are_recognised() {
        assert!(matches!(Topic::parse("m/u", "m/u/cmd/7"), Some(Topic::Command { id: "7" })));
        assert!(matches!(Topic::parse("m/u", "m/u/cmd/"), Some(Topic::Command { id: "" })));
        assert!(matches!(Topic::parse("m/u", "m/u/cim/request"), Some(Topic::CimRequest)));
        for other in ["m/u/cmd/7/status", "m/u2/cmd/7", "m/u/cmd", "m/u/cim/request/x", "m/u", ""] {
            assert!(Topic::parse("m/u", other).is_none(), "{other}");
        }
    }
}
