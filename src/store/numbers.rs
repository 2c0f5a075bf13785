//! The numbers that have been given to meters and buses. A number is kept after its owner has gone.

use super::{Result, Sql, Store};
use crate::config::Number;
use rusqlite::params;

impl Store {
    pub(crate) fn number(&self, kind: Number, name: &str) -> Result<Option<u16>> {
        let sql = "SELECT number FROM numbers WHERE kind = ? AND name = ?";
        Ok(self.read(|state| state.db.one(sql, params![kind as i64, name]))?.map(|(number,)| number))
    }

    /// The meter or bus that has this number. It may have left the configuration.
    pub(crate) fn owner_of(&self, kind: Number, number: u16) -> Result<Option<String>> {
        let sql = "SELECT name FROM numbers WHERE number = ? AND kind = ?";
        Ok(self.read(|state| state.db.one(sql, params![number, kind as i64]))?.map(|(name,)| name))
    }

    /// Calls `visit` with each number of a kind and its owner, in the order of the names.
    pub(crate) fn scan_numbers(&self, kind: Number, mut visit: impl FnMut(&str, u16)) -> Result<()> {
        self.read(|state| {
            let mut query =
                state.db.prepare_cached("SELECT name, number FROM numbers WHERE kind = ? ORDER BY name")?;
            let mut rows = query.query([kind as i64])?;
            while let Some(row) = rows.next()? {
                visit(row.get_ref(0)?.as_str().unwrap_or_default(), row.get(1)?);
            }
            Ok(())
        })
    }

    /// Sets each of these numbers, or deletes it if it is `None`, and commits.
    /// The `changed_meters` are then among those of [`Store::take_changed_meters`].
    pub(crate) fn update_numbers(
        &self,
        changes: &[(Number, String, Option<u16>)],
        changed_meters: &[&str],
    ) -> Result<()> {
        self.write(|state| {
            for &(kind, ref name, number) in changes {
                match number {
                    Some(number) => state.db.run(
                        "INSERT OR REPLACE INTO numbers (kind, name, number) VALUES (?, ?, ?)",
                        params![kind as i64, name, number],
                    )?,
                    None => state
                        .db
                        .run("DELETE FROM numbers WHERE kind = ? AND name = ?", params![kind as i64, name])?,
                };
            }
            state.changing_meters.extend(changed_meters.iter().map(|name| (*name).to_owned()));
            Ok(())
        })?;
        self.commit()
    }
}
