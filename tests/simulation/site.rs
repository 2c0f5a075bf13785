//! A simulated site: its lines, its configuration, and a comparison of the store with its meters.

use futures_util::future::BoxFuture;
use meterhub::internals::{
    collect::Mode,
    config::{Bus, Config, Host},
    daemon::Daemon,
    link::{self, Dialer},
    model::{Cause, Utc},
    report::{MeterReport, Views},
    store::Store,
    system::{Clock, DataDir},
};
use sim::{Line, LineSpec, Meter, MeterSpec, TruthRow};
use std::{
    collections::{BTreeMap, HashMap},
    fmt::Write,
    io,
    ops::ControlFlow,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const MINUTE: Duration = Duration::from_secs(60);
pub(super) const HOUR: Duration = Duration::from_secs(3600);
pub(super) const DAY: Duration = Duration::from_secs(86_400);

pub(super) const LOAD: dlms::Obis = dlms::Obis([1, 0, 99, 1, 0, 255]);

pub(super) const KEYS: &str = r#"encryption_key = "000102030405060708090a0b0c0d0e0f"
authentication_key = "d0d1d2d3d4d5d6d7d8d9dadbdcdddedf""#;
const ACCESSES: &str =
    "[access.reader]\nclient = 32\npassword = \"12345678\"\n[access.configurator]\nclient = 48";

pub(super) const NO_SPREAD: &str = "spread = \"0s\"\n";
pub(super) const READER: &str = "access = \"reader\"";
pub(super) const CONFIGURATOR: &str = "access = \"configurator\"";

type Connect = Arc<dyn Fn() -> io::Result<link::Line> + Send + Sync>;

/// Lines by the name of their bus, or of the meter's own host.
#[derive(Clone, Default)]
struct Lines(HashMap<String, Connect>);

impl Dialer for Lines {
    fn dial<'a>(&'a self, bus: &'a Bus, host: Option<&'a Host>) -> BoxFuture<'a, io::Result<link::Line>> {
        let line = self.0.get(host.map_or(&bus.name, |host| &host.name)).map(|connect| connect());
        Box::pin(async move { line.unwrap_or(Err(io::ErrorKind::NotFound.into())) })
    }
}

pub(super) struct Site {
    pub(super) time: sim::Clock,
    pub(super) config: String,
    pub(super) is_synchronised: bool,
    /// Seconds by which the unit's clock is ahead.
    pub(super) clock_error: i64,
    pub(super) meters: BTreeMap<String, Vec<Meter>>,
    lines: Lines,
    directory: tempfile::TempDir,
}

/// A row as text: profile, time, and each cell's object, value and unit.
pub(super) type Plain = (String, String, Vec<String>);

impl Site {
    pub(super) fn new() -> Self {
        Self::starting("2026-03-02T10:07:00Z", "+03:00")
    }

    pub(super) fn starting(time: &str, zone: &str) -> Self {
        Self {
            time: sim::Clock::starting_at(time.parse().unwrap()),
            config: format!(
                "[unit]\nid = \"test\"\ntimezone = \"{zone}\"\ndata_dir = \"data\"\n{NO_SPREAD}{ACCESSES}\n{KEYS}\n"
            ),
            is_synchronised: true,
            clock_error: 0,
            meters: BTreeMap::new(),
            lines: Lines::default(),
            directory: scratch(),
        }
    }

    pub(super) fn meter(&self, spec: MeterSpec) -> Meter {
        Meter::new(spec, &self.time)
    }

    pub(super) fn add_line(&mut self, name: &str, connect: impl Fn() -> link::Line + Send + Sync + 'static) {
        self.add_unsteady_line(name, move || Ok(connect()));
    }

    pub(super) fn add_unsteady_line(
        &mut self,
        name: &str,
        connect: impl Fn() -> io::Result<link::Line> + Send + Sync + 'static,
    ) {
        self.lines.0.insert(name.to_owned(), Arc::new(connect));
    }

    pub(super) fn fail_line(&mut self, name: &str, why: io::ErrorKind) {
        self.add_unsteady_line(name, move || Err(why.into()));
    }

    /// `keys` are the meter's configuration keys other than `bus`.
    pub(super) fn add_meter(&mut self, name: &str, bus: &str, meter: &Meter, keys: &str) {
        writeln!(self.config, "[meter.{name}]\nbus = \"{bus}\"\n{keys}").unwrap();
        self.meters.entry(name.to_owned()).or_default().push(meter.clone());
    }

    /// An RS-485 bus whose meters are named `BUS-ADDRESS`.
    pub(super) fn add_bus(&mut self, name: &str, spec: LineSpec, meters: &[Meter], meter_keys: &str) -> Line {
        writeln!(self.config, "[bus.{name}]\nserial = \"/dev/{name}\"\nbaud = {}", spec.baud).unwrap();
        for meter in meters {
            let address = meter.address();
            self.add_meter(
                &format!("{name}-{address}"),
                name,
                meter,
                &format!("address = {address}\n{meter_keys}"),
            );
        }
        let line = Line::hdlc(spec, meters.to_vec());
        let handle = line.clone();
        self.add_line(name, move || Box::new(handle.connect()));
        line
    }

    /// One meter, named `bus-17`, on a clean line.
    pub(super) fn with(spec: MeterSpec, meter_keys: &str) -> (Self, Meter, Line) {
        let mut site = Self::new();
        let meter = site.meter(spec);
        let line = site.add_bus("bus", LineSpec::default(), std::slice::from_ref(&meter), meter_keys);
        (site, meter, line)
    }

    /// A second unit on the same lines.
    pub(super) fn with_empty_store(&self) -> Self {
        Self {
            time: self.time.clone(),
            config: self.config.clone(),
            is_synchronised: self.is_synchronised,
            clock_error: self.clock_error,
            meters: self.meters.clone(),
            lines: self.lines.clone(),
            directory: scratch(),
        }
    }

    pub(super) fn dialer(&self) -> Arc<dyn Dialer> {
        Arc::new(self.lines.clone())
    }

    /// The site's directory. It contains `data`, and `site.toml` after the first `load`.
    pub(super) fn path(&self) -> &std::path::Path {
        self.directory.path()
    }

    pub(super) fn clock(&self) -> Clock {
        let (time, error) = (self.time.clone(), self.clock_error);
        let clock = Clock::simulated(move || Utc(time.now().as_second() + error));
        if self.is_synchronised { clock } else { clock.unsynchronised() }
    }

    pub(super) fn load(&self) -> Config {
        let path = self.directory.path().join("site.toml");
        std::fs::write(&path, &self.config).unwrap();
        Config::load(&path).unwrap()
    }

    pub(super) fn daemon(&self) -> Daemon {
        if std::env::var_os("METERHUB_TEST_LOG").is_some() {
            let _ = tracing_subscriber::fmt()
                .with_max_level(tracing::Level::DEBUG)
                .without_time()
                .with_test_writer()
                .try_init();
        }
        Daemon::open(Arc::new(self.load()), self.clock(), self.dialer()).unwrap().unwrap()
    }

    /// Runs the daemon for as long as `scenario` takes.
    pub(super) async fn run_while(&self, scenario: impl Future<Output = ()>) {
        self.daemon().run(Mode::Forever, scenario).await.unwrap();
    }

    pub(super) async fn run_for(&self, time: Duration) {
        self.run_while(tokio::time::sleep(time)).await;
    }

    /// Returns how many meters failed.
    pub(super) async fn run_once(&self) -> u64 {
        let daemon = self.daemon();
        let summary = daemon.run(Mode::Once, tokio::time::sleep(2 * DAY)).await.unwrap();
        assert!(!summary.interrupted, "a single run did not end");
        daemon.collector.progress.failed.load(Ordering::Relaxed)
    }

    /// Reads objects from the meter `bus-17`, with no daemon running.
    pub(super) async fn read(&self, objects: &[&str]) -> serde_json::Value {
        let read = serde_json::json!({"op": "read", "meter": "bus-17", "objects": objects});
        serde_json::from_str(self.daemon().stand_by().ask(&read.to_string()).await.unwrap().unwrap().get())
            .unwrap()
    }

    pub(super) fn store(&self) -> Store {
        Store::open_to_read(&DataDir::store_file(&self.directory.path().join("data")), self.clock())
            .unwrap()
            .unwrap()
    }

    pub(super) fn report(&self, meter: &str) -> MeterReport {
        let config = self.load();
        MeterReport::new(&config.meters[meter], &config, Some(&self.store()), self.clock().now()).unwrap()
    }

    /// The meter's report as users get it.
    pub(super) fn info(&self, meter: &str) -> serde_json::Value {
        serde_json::to_value(self.report(meter)).unwrap()
    }

    pub(super) fn cause(&self, meter: &str) -> Option<Cause> {
        self.report(meter).problem.map(|problem| problem.cause)
    }

    pub(super) fn count_stored(&self, meter: &str) -> usize {
        let (store, mut count) = (self.store(), 0);
        for profile in store.profile_names(meter).unwrap().into_iter().map(Some).chain([None]) {
            let scan = store.scan(meter, profile.as_deref(), Utc::MIN..=Utc::MAX, |_, _| {
                count += 1;
                ControlFlow::<()>::Continue(())
            });
            assert!(scan.unwrap().is_continue());
        }
        count
    }

    /// Every stored row of one device, with its quality.
    pub(super) fn stored(&self, meter: &str, serial: &str) -> Vec<(Plain, Vec<String>)> {
        let (config, store) = (self.load(), self.store());
        let (mut views, mut rows) = (Views::new(&config.families), Vec::new());
        for profile in store.profile_names(meter).unwrap().into_iter().map(Some).chain([None]) {
            let scan = store.scan(meter, profile.as_deref(), Utc::MIN..=Utc::MAX, |source, row| {
                let view = views.of(source);
                let cells = view.readings(meter, row).map(|line| {
                    cell(line.obis, line.attribute.unwrap_or(2), &line.value.to_string(), line.unit)
                });
                let plain = (view.profile_obis.clone(), row.time.to_string(), cells.collect());
                rows.extend((source.serial == serial).then(|| (plain, view.quality(row))));
                ControlFlow::<()>::Continue(())
            });
            assert!(scan.unwrap().is_continue());
        }
        rows
    }

    /// Like `stored`, without the live rows.
    pub(super) fn stored_buffers(&self, meter: &str, serial: &str) -> Vec<(Plain, Vec<String>)> {
        self.stored(meter, serial).into_iter().filter(|(row, quality)| !is_live(row, quality)).collect()
    }

    /// Asserts that the store has each row of the meters exactly once, and no other row. A row may be missing
    /// only if `excused` accepts it, or if it was captured at or after `settled`.
    pub(super) fn assert_complete_but(
        &self,
        settled: jiff::Timestamp,
        excused: impl Fn(&Meter, &TruthRow) -> bool,
    ) {
        for (name, meter) in
            self.meters.iter().flat_map(|(name, meters)| meters.iter().map(move |meter| (name, meter)))
        {
            let mut unclaimed: HashMap<Plain, usize> = HashMap::new();
            self.stored_buffers(name, &meter.spec().serial)
                .into_iter()
                // A native meter keeps no rows of its present values.
                .filter(|((profile, ..), _)| meter.protocol().is_none() || profile != "0.0.21.0.0.255")
                .for_each(|(row, _)| *unclaimed.entry(row).or_default() += 1);
            assert!(!unclaimed.is_empty(), "{name} has no rows: {:?}", self.report(name).problem);
            let (optional, required): (Vec<_>, Vec<_>) =
                meter.truth().into_iter().partition(|row| row.captured >= settled || excused(meter, row));
            let mut claim = |row: &TruthRow| {
                unclaimed.get_mut(&plain(row)).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
            };
            let missing: Vec<_> = required.iter().filter(|row| !claim(row)).collect();
            optional.iter().for_each(|row| _ = claim(row));
            let invented: Vec<_> =
                unclaimed.iter().filter(|(_, count)| **count > 0).map(|(row, _)| row).collect();
            assert!(
                missing.is_empty() && invented.is_empty(),
                "{name}: {} rows missing, as {:?}; {} not the meter's, as {:?}; problem: {:?}",
                missing.len(),
                missing.first().map(|row| (plain(row), row.captured, row.overwritten)),
                invented.len(),
                invented.iter().min(),
                self.report(name).problem,
            );
        }
    }

    /// Runs once more, and asserts that the store is complete. Only rows that the meter overwrote by `began`
    /// may be missing.
    pub(super) async fn finish_and_compare(&self, began: jiff::Timestamp) {
        let settled = self.time.now();
        assert_eq!(
            self.run_once().await,
            0,
            "{:?}",
            self.meters.keys().map(|name| self.report(name).problem).collect::<Vec<_>>()
        );
        self.assert_complete_but(settled, |_, row| row.overwritten.is_some_and(|time| time <= began));
    }
}

/// Whether the unit has dated the row, which the meter does not keep: listed objects, the present values of a
/// native protocol, or the unit's own reading.
pub(super) fn is_live((profile, ..): &Plain, quality: &[String]) -> bool {
    let has = |name: &str| quality.iter().any(|it| it == name);
    profile.is_empty() || has("read_by_unit") || (profile == "0.0.21.0.0.255" && has("time_of_reading"))
}

/// Lets the long runs and the benchmark ask for other sizes.
pub(super) fn number(variable: &str) -> Option<u64> {
    std::env::var(variable)
        .ok()
        .map(|text| text.parse().unwrap_or_else(|_| panic!("{variable} takes a number")))
}

/// A temporary directory, in memory if possible. On a disk, thousands of syncs would take most of the tests'
/// time.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

pub(super) fn cell(obis: &str, attribute: i8, value: &str, unit: Option<&str>) -> String {
    // FAHAM-2 gives an event's magnitude a decimal place in mode C, and none in DLMS.
    let value = if obis == "0.0.96.11.11.255" { value.trim_end_matches(".0") } else { value };
    format!("{obis}:{attribute} {value} {}", unit.unwrap_or_default())
}

pub(super) fn plain(row: &TruthRow) -> Plain {
    let cells =
        row.cells.iter().map(|it| cell(&it.obis.to_string(), it.attribute, &it.value, it.unit.as_deref()));
    (row.profile.to_string(), row.time.to_string(), cells.collect())
}
