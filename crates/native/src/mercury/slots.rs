//! Judges archives whose slots carry no date, such as the twelve slots for the months of a year.
//!
//! A slot that the meter has skipped still holds last year's total. After the clock has been set back, the
//! oldest slot may hold the newest total. Totals only rise, so both show as a total that is out of order.

/// Says for each slot whether its total fits the date that its place implies. `totals` begins with the newest
/// slot, and `present` is the register now.
pub fn in_order(totals: &[i64], present: i64) -> Vec<bool> {
    // A total above the register is from before a reset. If the newest is, the register proves nothing.
    let highest = if totals.first().is_some_and(|newest| *newest > present) { i64::MAX } else { present };
    let kept = Vec::from_iter((0..totals.len()).filter(|place| totals[*place] <= highest));
    let conflicts = |place: usize| {
        let is_reversed = |other: &&usize| totals[place.min(**other)] < totals[place.max(**other)];
        kept.iter().filter(is_reversed).count()
    };
    let pairs = kept.iter().map(|place| conflicts(*place)).sum::<usize>() / 2;
    // If one slot is in every conflict, and in more than one, the others are not to blame.
    let culprit = kept.iter().copied().find(|place| pairs > 1 && conflicts(*place) == pairs);
    let fits = |place| kept.contains(&place) && culprit.map_or(conflicts(place) == 0, |it| it != place);
    (0..totals.len()).map(fits).collect()
}
