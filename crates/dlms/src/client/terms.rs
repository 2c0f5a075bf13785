use crate::Conformance;

const CONFIRMED_HIGH_PRIORITY: u8 = 0xC0;

/// What requests must keep to in this association.
pub(super) struct Terms {
    pub(super) conformance: Conformance,
    /// The longest APDU that the server takes, and the longest plain one that fits into that.
    pub(super) max_pdu: usize,
    pub(super) room: usize,
    pub(super) max_list: usize,
    pub(super) max_reply: usize,
    pub(super) ignores_ids: bool,
    /// How often a GET may start again because repeated datagrams upset its blocks.
    pub(super) restarts: u8,
    pub(super) invoke_id: u8,
}

impl Terms {
    pub(super) fn offers(&self, service: Conformance) -> bool {
        self.conformance.contains(service)
    }

    pub(super) fn takes_lists(&self) -> bool {
        self.offers(Conformance::LISTS) && self.max_list > 1
    }

    /// Ids run from 1 to 15, as some servers do not echo 0.
    pub(super) fn next_invoke(&mut self) -> u8 {
        self.invoke_id = self.invoke_id % 15 + 1;
        CONFIRMED_HIGH_PRIORITY | self.invoke_id
    }
}
