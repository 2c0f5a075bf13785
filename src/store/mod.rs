//! The SQLite database. No other module has SQL. docs/storage.md explains the layout.
//!
//! Writes collect in one open transaction, and reach the flash together at [`Store::commit`]. If the power
//! fails before that, the lost rows are read from the meters again, because rows and read positions are
//! committed together.

mod alarms;
mod balances;
mod block;
mod blocks;
mod cim;
mod commands;
mod continuity;
mod counters;
mod damage;
mod devices;
mod findings;
mod integrity;
mod journals;
mod losses;
mod message_key;
mod messages;
mod meter_store;
mod numbers;
mod outbox;
mod packed;
mod query;
mod records;
mod redating;
mod replays;
mod retention;
mod salvage;
mod schema;
mod senders;
mod sub_meters;
#[cfg(test)]
mod tests;

pub(crate) use alarms::Condition;
pub(crate) use block::Record;
pub(crate) use commands::{Part, Queued};
pub(crate) use devices::{Device, Ratios};
pub(crate) use journals::{Delivery, OwnEvent, Relayed};
pub(crate) use message_key::MessageKey;
pub use messages::Class;
pub(crate) use messages::{StoredMessage, Trust};
pub(crate) use meter_store::{MeterStore, ProfileUpdate, StoredRows};
pub(crate) use outbox::Batch;
pub(crate) use query::{Source, StoredProfile};
pub(crate) use redating::{DatedRow, NewTime};
pub(crate) use replays::{ReplayItem, ReplayRange};
pub(crate) use senders::Alias;

use crate::{model::Layout, system::Clock};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params};
use std::{
    cell::RefCell,
    collections::{BTreeSet, HashMap},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tokio::sync::{
    Notify,
    watch::{Receiver, Sender},
};

/// When this many rows are uncommitted, they are committed before more are added.
const MAX_UNCOMMITTED_ROWS: usize = 5000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the store failed: {0}")]
    Sqlite(rusqlite::Error),
    #[error("the store failed: {0}")]
    Io(std::io::Error),
    #[error("the disk is full of rows that the broker has yet to take")]
    Full,
    #[error("the store holds a damaged record: {0}")]
    Damaged(String),
    #[error("the stored rows of {name} are damaged: {what}")]
    DamagedStream { stream: i64, name: String, what: String },
    #[error(
        "it cannot be written; check that the disk is not read-only, and the owner of the files in data_dir"
    )]
    ReadOnly,
    #[error("the store has format {0}, which only a later release of meterhub opens")]
    TooNew(u32),
    #[error("this file is not a meterhub store")]
    Foreign,
    #[error("the store's file has been deleted or replaced while it was in use")]
    Deleted,
    #[error("the store had to undo recent writes")]
    RolledBack,
    #[error("every invocation counter of this key is used up")]
    CountersExhausted,
}

// These errors are not also given as `source`, because every message would then repeat the same text.
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        if error.sqlite_error_code() == Some(rusqlite::ErrorCode::ReadOnly) {
            Self::ReadOnly
        } else {
            Self::Sqlite(error)
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// A handle to the database. It is cheap to clone.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    id: String,
    clock: Clock,
    state: Mutex<State>,
    written: Notify,
    committed: Sender<()>,
    fault: Sender<Option<String>>,
    damage: Sender<Option<String>>,
    /// Why the store must be closed and opened again.
    reopen: Sender<Option<String>>,
}

struct State {
    db: Connection,
    /// This is `None` if the store was opened only to read.
    path: Option<PathBuf>,
    /// The last run marked the store as damaged, but the inspection at this start found nothing.
    was_suspect: bool,
    was_left_open: bool,
    /// The store may use at most this many bytes of the disk.
    room: u64,
    /// The open transaction only reads.
    is_reading: bool,
    /// The number of calls of [`Store::in_one_view`] that are in progress.
    views: usize,
    /// This rises with each rollback, so that nothing builds on writes that were undone.
    epoch: u64,
    /// For each stream, the first `seq` that is not yet durable, and so must not be published.
    uncommitted: HashMap<i64, i64>,
    uncommitted_rows: usize,
    /// The id of the first message that is not yet durable.
    uncommitted_message: Option<i64>,
    /// How many bytes each class of messages may take.
    message_budget: i64,
    has_uplink: bool,
    has_lost_messages: bool,
    /// Rows count as delivered only once they have also gone out as CIM.
    sends_cim: bool,
    changing_meters: BTreeSet<String>,
    changed_meters: BTreeSet<String>,
    reserved: counters::Reserved,
    counter_file: counters::CounterFile,
    continuity: continuity::Continuity,
    /// The store is in memory, in place of one that cannot be opened.
    is_stand_in: bool,
    layouts: RefCell<HashMap<i64, Arc<Layout>>>,
    /// The cursors and streams whose last batch has old times. Its acknowledgement must not move the cursor.
    outdated_batches: RefCell<BTreeSet<(&'static str, i64)>>,
}

impl Store {
    /// Opens the store for the one process that writes. It creates or migrates the file as needed.
    pub(crate) fn open(path: &Path, clock: Clock) -> Result<Self> {
        let was_left_open = path.with_extension("db-wal").exists();
        if was_left_open {
            retention::empty_wal_of_full_disk(path);
        }
        let mut db = Connection::open(path)?;
        db.busy_timeout(Duration::from_secs(5))?;
        if db.is_readonly(rusqlite::MAIN_DB)? {
            return Err(Error::ReadOnly);
        }
        schema::prepare(&mut db)?;
        db.busy_timeout(Duration::ZERO)?;
        // After a failed sync, the WAL shows a commit that no later sync puts on the flash. The checkpoint
        // writes that commit again. Its failure is ignored, because on a full disk the store must open before
        // rows can be removed.
        let _ = db.number("PRAGMA wal_checkpoint(TRUNCATE)", []);
        db.busy_timeout(Duration::from_secs(5))?;
        let counter_file = counters::CounterFile::reconcile(&mut db, path)?;
        let continuity = continuity::Continuity::check(&mut db, path)?;
        let store = Self::with(db, clock)?;
        let mut state = store.lock();
        (state.path, state.counter_file, state.was_left_open) =
            (Some(path.to_owned()), counter_file, was_left_open);
        state.continuity = continuity;
        drop(state);
        Ok(store)
    }

    /// An empty store in memory, with which a unit whose own store cannot be opened reaches its broker.
    pub(crate) fn stand_in(why: String, clock: Clock) -> Result<Self> {
        let mut db = Connection::open_in_memory()?;
        schema::prepare(&mut db)?;
        let store = Self::with(db, clock)?;
        store.lock().is_stand_in = true;
        store.0.fault.send_replace(Some(why));
        Ok(store)
    }

    pub(crate) fn is_stand_in(&self) -> bool {
        self.lock().is_stand_in
    }

    /// Opens the store for a process that reads beside the daemon. Returns `None` if nothing has been stored
    /// yet.
    pub fn open_to_read(path: &Path, clock: Clock) -> Result<Option<Self>> {
        if path.try_exists().is_ok_and(|exists| !exists) {
            return Ok(None);
        }
        let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        db.busy_timeout(Duration::from_secs(5))?;
        let is_made = schema::version(&db)? > 0;
        // The kernel caches the file for all readers at once.
        db.execute_batch("PRAGMA cache_size = -256")?;
        is_made.then(|| Self::with(db, clock)).transpose()
    }

    fn with(db: Connection, clock: Clock) -> Result<Self> {
        db.set_prepared_statement_cache_capacity(112);
        // Without this, SQLite compiles some statements again for each new value of a parameter.
        db.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        let id = db.query_row("SELECT value FROM meta WHERE key = 'id'", [], |row| row.get(0))?;
        let state = State {
            db,
            path: None,
            was_suspect: false,
            was_left_open: false,
            room: u64::MAX,
            is_reading: false,
            views: 0,
            epoch: 0,
            uncommitted: HashMap::new(),
            uncommitted_rows: 0,
            uncommitted_message: None,
            message_budget: messages::MAX_CLASS_BYTES,
            has_uplink: false,
            has_lost_messages: false,
            sends_cim: false,
            changing_meters: BTreeSet::new(),
            changed_meters: BTreeSet::new(),
            reserved: counters::Reserved::new(),
            counter_file: counters::CounterFile::default(),
            continuity: continuity::Continuity::default(),
            is_stand_in: false,
            layouts: RefCell::default(),
            outdated_batches: RefCell::default(),
        };
        Ok(Self(Arc::new(Shared {
            id,
            clock,
            state: Mutex::new(state),
            written: Notify::new(),
            committed: Sender::new(()),
            fault: Sender::new(None),
            damage: Sender::new(None),
            reopen: Sender::new(None),
        })))
    }

    /// The id is created with the database. By it a consumer tells a `seq` that starts again from a repeated
    /// one.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Whether the last process that used the store ended without closing it.
    pub(crate) fn was_left_open(&self) -> bool {
        self.lock().was_left_open
    }

    /// Makes all writes so far durable.
    pub fn commit(&self) -> Result<()> {
        self.commit_locked(&mut self.lock())
    }

    fn commit_locked(&self, state: &mut State) -> Result<()> {
        if state.db.is_autocommit() {
            return Ok(());
        }
        state.commit().inspect_err(|error| self.roll_back(state, error))?;
        if state.uncommitted_rows > 0 {
            self.0.fault.send_if_modified(|fault| fault.take().is_some());
        }
        state.uncommitted.clear();
        (state.uncommitted_rows, state.uncommitted_message) = (0, None);
        state.changed_meters.append(&mut state.changing_meters);
        self.0.committed.send_replace(());
        Ok(())
    }

    /// Commits, if that is due, before rows are written and not after, so that rows commit together with
    /// their alarms. A full store refuses only rows, so that cursors, alarms and commands still work.
    fn prepare_for_rows(&self) -> Result<()> {
        if self.is_out_of_room()? {
            self.0.fault.send_if_modified(|fault| fault.replace(Error::Full.to_string()).is_none());
            return Err(Error::Full);
        }
        let mut state = self.lock();
        if state.uncommitted_rows < MAX_UNCOMMITTED_ROWS { Ok(()) } else { self.commit_locked(&mut state) }
    }

    /// Returns when a transaction has been opened since the last call.
    pub(crate) async fn written(&self) {
        self.0.written.notified().await;
    }

    pub fn commits(&self) -> Receiver<()> {
        self.0.committed.subscribe()
    }

    /// The meters whose changes have been committed since the last call.
    pub(crate) fn take_changed_meters(&self) -> BTreeSet<String> {
        std::mem::take(&mut self.lock().changed_meters)
    }

    pub(crate) fn wait_until_free(&self) {
        drop(self.lock());
    }

    /// The caller may write, so this ends a transaction that only reads.
    fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.lock_to_read();
        state.end_read();
        state
    }

    fn lock_to_read(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does all of `work` or none of it, within the open transaction.
    fn write<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.lock();
        if state.db.is_autocommit() {
            state.db.run("BEGIN IMMEDIATE", [])?;
            self.0.written.notify_one();
        }
        let done = work(&mut state);
        match &done {
            // These two errors arise before `work` has written anything.
            Ok(_) | Err(Error::RolledBack | Error::CountersExhausted) => {}
            // SQLite itself drops the whole transaction on a full or failing disk, so we do the same for
            // every error.
            Err(error) => self.roll_back(&mut state, error),
        }
        done
    }

    /// Runs `work` on one consistent view, whatever another process writes meanwhile.
    fn read<T>(&self, work: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        let mut state = self.lock_to_read();
        state.begin_read()?;
        let found = work(&state);
        self.finish_read(&mut state, found.as_ref().err());
        found
    }

    fn finish_read(&self, state: &mut State, error: Option<&Error>) {
        error.inspect(|error| self.mark_damaged(state, error));
        match error {
            // SQLite has dropped the transaction with its writes.
            Some(error) if !state.is_reading && state.db.is_autocommit() => self.roll_back(state, error),
            None if state.views > 0 => {}
            _ => state.end_read(),
        }
    }

    /// Lets the reads in `work` share a transaction, until something writes. That saves two system calls for each,
    /// and another process's commit cannot come between them. `work` must be short, or the WAL would grow.
    pub(crate) fn in_one_view<T>(&self, work: impl FnOnce() -> T) -> T {
        self.lock_to_read().views += 1;
        let found = work();
        let mut state = self.lock_to_read();
        state.views -= 1;
        self.finish_read(&mut state, None);
        found
    }

    fn roll_back(&self, state: &mut State, cause: &Error) {
        state.roll_back();
        self.mark_damaged(state, cause);
        self.0.fault.send_replace(Some(cause.to_string()));
        if matches!(cause, Error::Deleted) {
            self.0.reopen.send_replace(Some(cause.to_string()));
        }
    }

    /// Why writes were last undone. It is cleared when rows are committed again. It is kept in memory,
    /// because the disk may be what fails.
    pub(crate) fn fault(&self) -> Receiver<Option<String>> {
        self.0.fault.subscribe()
    }

    pub(crate) fn has_rolled_back(&self) -> bool {
        self.lock().epoch > 0
    }
}

impl State {
    /// rusqlite's `Transaction` would compile its two statements each time.
    fn begin_read(&mut self) -> Result<()> {
        if self.db.is_autocommit() {
            self.db.run("BEGIN", [])?;
            self.is_reading = true;
        }
        Ok(())
    }

    fn end_read(&mut self) {
        if std::mem::take(&mut self.is_reading) {
            let _ = self.db.run("ROLLBACK", []);
        }
    }

    fn roll_back(&mut self) {
        if !self.db.is_autocommit()
            && let Err(error) = self.db.execute_batch("ROLLBACK")
        {
            tracing::error!(%error, "cannot roll back");
        }
        self.epoch += 1;
        self.layouts.get_mut().clear();
        self.uncommitted.clear();
        (self.uncommitted_rows, self.uncommitted_message) = (0, None);
    }
}

/// Cached statements, in the shapes that the store needs.
trait Sql {
    fn run(&self, sql: &str, params: impl Params) -> Result<usize>;
    fn one<T>(&self, sql: &str, params: impl Params) -> Result<Option<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>;
    fn all<T>(&self, sql: &str, params: impl Params) -> Result<Vec<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>;

    fn number(&self, sql: &str, params: impl Params) -> Result<Option<i64>> {
        Ok(self.one::<(Option<i64>,)>(sql, params)?.and_then(|(number,)| number))
    }

    fn json<T: serde::de::DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Option<T>>;

    fn set_meta(&self, key: &str, value: impl rusqlite::ToSql) -> Result<()> {
        self.run("INSERT OR REPLACE INTO meta (key, value) VALUES (?, ?)", (key, value)).map(drop)
    }
}

impl Sql for Connection {
    fn json<T: serde::de::DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        let unpack =
            |row: &rusqlite::Row<'_>| Ok(packed::unpack(row.get_ref(0)?.as_bytes().unwrap_or_default()));
        self.prepare_cached(sql)?.query_row(params, unpack).optional()?.transpose()
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.prepare_cached(sql)?.execute(params)?)
    }

    fn one<T>(&self, sql: &str, params: impl Params) -> Result<Option<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>,
    {
        Ok(self.prepare_cached(sql)?.query_row(params, |row| row.try_into()).optional()?)
    }

    fn all<T>(&self, sql: &str, params: impl Params) -> Result<Vec<T>>
    where
        T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>,
    {
        Ok(self
            .prepare_cached(sql)?
            .query_map(params, |row| row.try_into())?
            .collect::<rusqlite::Result<_>>()?)
    }
}
