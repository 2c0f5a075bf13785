//! Columns that line up.

use crate::model::text::printable;
use std::io::{self, Write};
use unicode_width::UnicodeWidthStr;

/// A heading that begins with `>` aligns its column to the right.
pub(super) fn print<const N: usize>(
    out: &mut impl Write,
    headings: [&str; N],
    rows: Vec<[String; N]>,
) -> io::Result<()> {
    let first = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<[String; N]> =
        [first].into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    // One long cell, such as a whole profile, should not push every other row wide.
    let width = |column: usize| {
        rows.iter().map(|row| row[column].width()).filter(|width| *width <= 48).max().unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    for row in &rows {
        let mut line = String::new();
        for ((cell, width), heading) in row.iter().zip(widths).zip(headings) {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            line += &if heading.starts_with('>') {
                format!("{padding}{cell}  ")
            } else {
                format!("{cell}{padding}  ")
            };
        }
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
