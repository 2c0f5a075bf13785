//! Which values are read with one request.

use crate::family::{Register, RegisterMap};

/// Values that are read together, in the order of their addresses. There is at least one.
pub(super) struct Block<'m> {
    pub(super) function: u8,
    pub(super) address: u16,
    pub(super) count: u16,
    pub(super) values: Vec<&'m Register>,
}

impl<'m> Block<'m> {
    pub(super) fn of(value: &'m Register) -> Self {
        Self { function: value.function, address: value.address, count: value.count(), values: vec![value] }
    }

    /// Takes the value in if the map allows that. A value is never split, because its halves could be of
    /// different times.
    fn extend(&mut self, value: &'m Register, map: &RegisterMap) -> bool {
        let Some(offset) = value.address.checked_sub(self.address) else { return false };
        let count = offset.saturating_add(value.count()).max(self.count);
        let fits = value.function == self.function
            && offset.saturating_sub(self.count) <= map.max_gap
            && count <= map.max_registers;
        if fits {
            self.count = count;
            self.values.push(value);
        }
        fits
    }
}

/// With `is_single`, each value has a request of its own.
pub(super) fn plan<'m>(mut values: Vec<&'m Register>, map: &RegisterMap, is_single: bool) -> Vec<Block<'m>> {
    values.sort_by_key(|value| (value.function, value.address));
    let mut blocks = Vec::<Block<'m>>::new();
    for value in values {
        if is_single || !blocks.last_mut().is_some_and(|last| last.extend(value, map)) {
            blocks.push(Block::of(value));
        }
    }
    blocks
}
