//! Rows of cells, whichever kind of file they came from.

use std::rc::Rc;

/// These count what is filled, over all sheets.
const MAX_ROWS: usize = 12_000;
const MAX_CELLS: usize = 250_000;
/// A workbook unpacks, and a number's format can make a long text of one digit.
const MAX_TEXT_BYTES: usize = 8 << 20;
/// Of one row, filled or not. A spreadsheet has as many.
pub(super) const MAX_COLUMNS: usize = 16_384;

#[derive(Default)]
pub(super) struct Sheet {
    /// Only a workbook's sheets have one.
    pub(super) name: Option<String>,
    pub(super) rows: Vec<Row>,
}

pub(super) struct Row {
    /// As the user's editor or spreadsheet counts.
    pub(super) number: usize,
    /// Those that are filled, each with its column.
    pub(super) cells: Vec<(usize, Cell)>,
    /// In delimited text, how many cells the row has, filled or not.
    pub(super) width: Option<usize>,
}

#[derive(Clone)]
pub(super) enum Cell {
    Text(Rc<str>),
    /// What it holds in place of a value, such as "a date".
    Unusable(&'static str),
}

impl Row {
    pub(super) fn get(&self, column: usize) -> Option<&Cell> {
        self.cells.iter().find(|(at, _)| *at == column).map(|(_, cell)| cell)
    }

    pub(super) fn texts(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells.iter().filter_map(|(column, cell)| match cell {
            Cell::Text(text) => Some((*column, &**text)),
            Cell::Unusable(_) => None,
        })
    }
}

/// Keeps a list within its limits while it is read.
#[derive(Default)]
pub(super) struct Tally {
    rows: usize,
    cells: usize,
    text: usize,
}

impl Tally {
    pub(super) fn add_text(&mut self, text: &str) -> Result<(), String> {
        self.text += text.len();
        if self.text > MAX_TEXT_BYTES {
            return Err(format!("the list is past the limit of {} MiB of text", MAX_TEXT_BYTES >> 20));
        }
        Ok(())
    }

    pub(super) fn add(&mut self, rows: usize, cells: usize) -> Result<(), String> {
        self.rows += rows;
        self.cells += cells;
        if self.rows > MAX_ROWS || self.cells > MAX_CELLS {
            return Err(format!("the list is past the limit of {MAX_ROWS} rows or {MAX_CELLS} cells"));
        }
        Ok(())
    }
}
