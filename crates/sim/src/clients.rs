//! The clients that a meter knows, and the services that it offers each.

use dlms::Conformance;

use crate::{Family, MeterSpec};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Public,
    Reader,
    Configurator,
    /// Writes with no association, and reads nothing.
    PreEstablished,
}

impl MeterSpec {
    pub(crate) fn role(&self, client: u16) -> Option<Role> {
        match (self.family, client) {
            (Family::Readout | Family::HeatReadout, _) => None,
            (_, 16) => Some(Role::Public),
            (Family::Faham, 2) => Some(Role::Reader),
            (Family::Faham, 1) => Some(Role::Configurator),
            (Family::Faham, 102) => Some(Role::PreEstablished),
            (Family::Faham, _) => None,
            (_, 32) => Some(Role::Reader),
            (_, 48) => Some(Role::Configurator),
            _ => None,
        }
    }

    pub(crate) fn services(&self, role: Role) -> Conformance {
        let reading = Conformance::GET | Conformance::GET_BLOCKS;
        let writing = Conformance::SET | Conformance::ACTION | Conformance::GENERAL_PROTECTION;
        let offered = match role {
            _ if self.family != Family::Faham => Conformance::ALL - Conformance::GENERAL_BLOCKS,
            Role::Public => reading,
            Role::Reader => reading | Conformance::SELECTION,
            Role::Configurator => {
                reading | writing | Conformance::SET_BLOCKS | Conformance::SELECTION | Conformance::LISTS
            }
            Role::PreEstablished => writing,
        };
        let offered =
            if self.quirks.block_window > 0 { offered | Conformance::GENERAL_BLOCKS } else { offered };
        if self.quirks.no_lists { offered - Conformance::LISTS } else { offered }
    }
}
