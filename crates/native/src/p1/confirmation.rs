//! Telegrams without a CRC are checked against their neighbours.

use super::{Content, Line, Telegram};

/// A telegram is believed if its totals equal those of the telegram before, or lie between those of the
/// telegrams before and after. So one damaged telegram cannot give a total that the register has not shown.
#[derive(Default)]
pub struct Confirmation {
    /// The last two telegrams, as far as each follows from the one before.
    earlier: Option<Telegram>,
    last: Option<Telegram>,
}

impl Confirmation {
    /// Returns a telegram that is now confirmed: this one, or the one before it.
    pub fn add(&mut self, next: Telegram) -> Option<Telegram> {
        let last = self.last.replace(next.clone()).filter(|last| last.may_precede(&next));
        let has_earlier = std::mem::replace(&mut self.earlier, last.clone()).is_some();
        let last = last?;
        if next.may_precede(&last) { Some(next) } else { has_earlier.then_some(last) }
    }

    /// Keeps the telegrams so far from being returned. The last one may still confirm the next.
    pub fn expire(&mut self) {
        self.earlier = None;
    }
}

impl Telegram {
    /// Whether every line has a code, and every total is a number.
    pub fn is_regular(&self) -> bool {
        let is_regular = |line: &Line| !is_total(line) || matches!(line.content, Content::Number(_));
        self.lines.iter().all(|line| line.code.is_some() && is_regular(line))
    }

    fn may_precede(&self, next: &Self) -> bool {
        self.identification == next.identification
            && self.lines.len() == next.lines.len()
            && self.lines.iter().zip(&next.lines).all(|(line, next)| may_precede(line, next))
    }
}

fn is_total(line: &Line) -> bool {
    line.code.is_some_and(|code| matches!(code.0, [1, _, _, 8, ..]))
}

fn may_precede(line: &Line, next: &Line) -> bool {
    // Identifiers and the values of sub-meters seldom change, so they have to come twice.
    let is_steady =
        line.code.is_none_or(|code| matches!(code.0, [0, _, 96, 1, ..] | [_, _, 0 | 24 | 42, ..]));
    if is_steady || line.code != next.code || line.text.len() != next.text.len() {
        return line.text == next.text;
    }
    match (&line.content, &next.content) {
        (Content::Number(one), Content::Number(next)) => {
            (one.decimals, &one.unit) == (next.decimals, &next.unit)
                && (!is_total(line) || one.digits <= next.digits)
        }
        (Content::Text(_), Content::Text(_)) | (Content::Time(_), Content::Time(_)) => true,
        _ => line.text == next.text,
    }
}
