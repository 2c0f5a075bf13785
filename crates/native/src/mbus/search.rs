//! The search for the secondary addresses on a bus. The caller tries each mask, and says what has answered.

use super::Secondary;

/// A full bus of 250 meters with the least helpful numbers takes fewer masks.
const MAX_MASKS: u32 = 16_000;
/// So many masks that cannot be resolved are noise, and not meters.
const MAX_UNRESOLVED: usize = 4;
/// The standard allows only the digits 0 to 9, but real meters have A to E too.
const DIGITS: u64 = 15;
/// Meters with one number are told apart by their medium. Higher media are reserved.
const MEDIA: u64 = 0x40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Silence,
    One(Secondary),
    /// Something has answered, but not as one meter does.
    Collision,
}

/// A mask at which answers have collided.
#[derive(Debug)]
struct Branch {
    mask: Secondary,
    /// How many of its narrower masks have been tried.
    tried: u64,
    /// How many meters and unresolved masks were known before it.
    known_before: (usize, usize),
}

/// Call [`Self::note`] with the outcome of [`Self::mask`], until there is no further mask.
#[derive(Debug, Default)]
pub struct Search {
    pub found: Vec<Secondary>,
    /// Answers collide at these masks, and no narrower mask separates them.
    pub unresolved: Vec<Secondary>,
    pub masks_tried: u32,
    branches: Vec<Branch>,
}

impl Search {
    /// The mask to try next.
    pub fn mask(&self) -> Option<Secondary> {
        if self.masks_tried >= MAX_MASKS || self.unresolved.len() >= MAX_UNRESOLVED {
            return None;
        }
        match self.branches.last() {
            // A branch that has not explained its collision is tried again, because that may have been noise.
            Some(branch) => Some(self.narrower().unwrap_or(branch.mask)),
            None => (self.masks_tried == 0).then_some(Secondary::ANY),
        }
    }

    pub fn note(&mut self, outcome: Outcome) {
        let Some(mask) = self.mask() else { return };
        let is_repeat = !self.branches.is_empty() && self.narrower().is_none();
        self.masks_tried += 1;
        if is_repeat {
            self.branches.pop();
        } else if let Some(branch) = self.branches.last_mut() {
            branch.tried += 1;
        }
        match outcome {
            Outcome::One(meter) if !self.found.contains(&meter) => self.found.push(meter),
            Outcome::Collision if is_repeat => self.unresolved.push(mask),
            Outcome::Collision => {
                let known_before = (self.found.len(), self.unresolved.len());
                self.branches.push(Branch { mask, tried: 0, known_before });
            }
            Outcome::One(_) | Outcome::Silence => {}
        }
        while self.narrower().is_none() && self.branches.last().is_some_and(|it| self.explains(it)) {
            self.branches.pop();
        }
    }

    /// Whether the search has ended, and has named every meter that has answered.
    pub fn is_complete(&self) -> bool {
        self.masks_tried > 0 && self.branches.is_empty() && self.unresolved.is_empty()
    }

    fn explains(&self, branch: &Branch) -> bool {
        self.found.len() >= branch.known_before.0 + 2 || self.unresolved.len() > branch.known_before.1
    }

    /// The next mask within the deepest branch: one more digit of the number, and then the medium.
    fn narrower(&self) -> Option<Secondary> {
        let Branch { mask, tried, .. } = self.branches.last()?;
        let (shift, field, count) = match self.branches.len() {
            depth @ 1..=8 => (64 - 4 * depth, 0xF, DIGITS),
            9 => (0, 0xFF, MEDIA),
            _ => return None,
        };
        (*tried < count).then_some(Secondary(mask.0 & !(field << shift) | tried << shift))
    }
}
