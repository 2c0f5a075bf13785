//! What the search for a wrong meter has last found in each balance. It is in `meta`, so that the previous
//! release opens the store after a rollback.

use super::{Result, Sql, Store};

impl Store {
    /// Each balance's name with its result as JSON. The text is empty if the balance has been removed, and
    /// its retained message has yet to be withdrawn.
    pub(crate) fn all_losses(&self) -> Result<Vec<(String, String)>> {
        self.read(|state| {
            state.db.all("SELECT substr(key, 8), value FROM meta WHERE key GLOB 'losses/*'", [])
        })
    }

    pub(crate) fn losses(&self, balance: &str) -> Result<Option<String>> {
        let sql = "SELECT value FROM meta WHERE key = 'losses/' || ?";
        Ok(self.read(|state| state.db.one::<(String,)>(sql, [balance]))?.map(|(text,)| text))
    }

    /// This number changes whenever a result does.
    pub(crate) fn losses_revision(&self) -> Result<i64> {
        self.read(|state| {
            Ok(state.db.number("SELECT value FROM meta WHERE key = 'losses_revision'", [])?.unwrap_or(0))
        })
    }

    /// If nothing has changed, nothing is written.
    pub(crate) fn save_losses(&self, balance: &str, text: &str) -> Result<()> {
        if self.losses(balance)?.as_deref() == Some(text) {
            return Ok(());
        }
        let revision = self.losses_revision()? + 1;
        self.write(|state| {
            state.db.set_meta(&format!("losses/{balance}"), text)?;
            state.db.set_meta("losses_revision", revision)
        })?;
        self.commit()
    }

    /// Forgets a removed balance, unless it has been made again since.
    pub(crate) fn mark_losses_withdrawn(&self, balance: &str) -> Result<()> {
        let sql = "DELETE FROM meta WHERE key = 'losses/' || ? AND value = ''";
        self.write(|state| state.db.run(sql, [balance]).map(drop))
    }
}
