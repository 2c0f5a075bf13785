//! Searches each balance for a wrong meter once a day, stores the result, and raises its alarms.

use crate::{
    alarm::{self, Subject},
    command::Services,
    config::{Balance, Config},
    model::{HOUR, Utc},
    report::{LossVerdict, Losses},
    store::{self, Store},
    system::{Backoff, DataDir},
};
use anyhow::Context;
use jiff::{ToSpan, civil::Date};
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};
use tracing::error;

/// An alarm needs the same finding for the periods that end on this many days in a row.
const DAYS_HELD: i32 = 3;
/// The search waits this long after midnight, because by then most meters have given the whole day.
const GRACE_TIME: i64 = HOUR;
/// A period that lacks rows is searched again if rows have come, but ever more seldom.
const RETRY: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(6 * 3600));
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// The task pauses this many times as long as it has worked, so that collection keeps a single core.
const PAUSE_FACTOR: u32 = 10;
const METER_ALARM: &str = "meter_error";
const LOAD_ALARM: &str = "unmetered_load";

/// What the last search of a balance has seen.
struct Search {
    today: Date,
    redatings: i64,
    /// How many rows its meters had. It is `None` if more rows cannot change the result.
    rows: Option<i64>,
    pause: Duration,
    retry_at: Instant,
}

pub(super) async fn keep(services: Services) {
    let (mut configs, mut fault) = (services.configs.clone(), services.store.fault());
    let mut searches = BTreeMap::new();
    loop {
        let began = Instant::now();
        if let Err(error) = search_due(&services, &mut searches).await {
            error!("cannot search the balances for a wrong meter: {error:#}");
        }
        sleep((began.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE)).await;
        let retries = searches
            .values()
            .filter(|it| it.rows.is_some())
            .map(|it| it.retry_at.duration_since(Instant::now()));
        let pause = retries.fold(LONGEST_PAUSE, Duration::min).max(RETRY.first());
        tokio::select! {
            biased;
            Ok(()) = configs.changed() => searches.clear(),
            // What counts as stored may have been rolled back.
            Ok(()) = fault.changed() => searches.clear(),
            () = sleep(pause) => {}
        }
    }
}

/// Runs at the end of a single run, when no more rows will come.
pub(super) async fn search_once(services: &Services) {
    if let Err(error) = search_due(services, &mut BTreeMap::new()).await {
        error!("cannot search the balances for a wrong meter: {error:#}");
    }
}

/// A balance that fails does not keep the others from being searched.
async fn search_due(services: &Services, searches: &mut BTreeMap<String, Search>) -> anyhow::Result<()> {
    let (store, config, now) = (&services.store, services.config(), services.clock.now());
    if !services.clock.is_plausible() || store.is_stand_in() {
        return Ok(());
    }
    if searches.is_empty() {
        clear_obsolete(store, &config, now)?;
    }
    let mut outcome = Ok(());
    for balance in config.balances.values() {
        let (today, redatings) = (balance.zone.date_at(now), store.redatings()?);
        let mut pause = RETRY.first();
        if let Some(last) = searches.get_mut(&balance.name).filter(|it| it.redatings == redatings) {
            if last.today != today && last.today != balance.zone.date_at(Utc(now.0 - GRACE_TIME)) {
                pause = Duration::from_secs(GRACE_TIME.unsigned_abs());
            } else if last.today != today || last.rows.is_none() {
                last.retry_at = last.retry_at.max(Instant::now() + LONGEST_PAUSE);
                continue;
            } else if Instant::now() < last.retry_at {
                continue;
            } else if last.rows == Some(count_rows(balance, store)?) {
                last.pause = RETRY.after(last.pause);
                last.retry_at = Instant::now() + last.pause;
                continue;
            } else {
                pause = RETRY.after(last.pause);
            }
        }
        let rows = count_rows(balance, store)?;
        let is_final = search(services, &config, balance, today).await.unwrap_or_else(|error| {
            outcome = Err(error.context(format!("balance {}", balance.name)));
            false
        });
        let (rows, retry_at) = ((!is_final).then_some(rows), Instant::now() + pause);
        searches.insert(balance.name.clone(), Search { today, redatings, rows, pause, retry_at });
    }
    outcome
}

fn count_rows(balance: &Balance, store: &Store) -> store::Result<i64> {
    balance.meters.iter().chain([&balance.feeder]).map(|meter| store.total_rows_stored(meter)).sum()
}

/// Returns whether the result is final for today.
async fn search(
    services: &Services,
    config: &Arc<Config>,
    balance: &Arc<Balance>,
    today: Date,
) -> anyhow::Result<bool> {
    let (store, now) = (&services.store, services.clock.now());
    // The thread has its own connection, which sees only what is committed.
    store.commit()?;
    let work = {
        let (config, balance, clock) = (config.clone(), balance.clone(), services.clock.clone());
        move || -> anyhow::Result<_> {
            let store = Store::open_to_read(&DataDir::store_file(&config.unit.data_dir), clock)?
                .context("the store's file is gone")?;
            let ending = |days_ago: i32| {
                Losses::new(
                    &balance,
                    Losses::period(today.saturating_sub(days_ago.days())),
                    &store,
                    &config,
                    now,
                )
            };
            let losses = ending(0)?;
            let lasting = Lasting::find(&losses, ending)?;
            Ok((losses, lasting))
        }
    };
    let (losses, lasting) = tokio::task::spawn_blocking(work).await??;
    // Under another configuration, the result may name a meter that has gone. The search is repeated anyway.
    if !Arc::ptr_eq(config, &services.config()) {
        return Ok(false);
    }
    store.save_losses(&balance.name, &serde_json::to_string(&losses)?)?;
    // Missing data neither raise an alarm nor end it.
    if losses.verdict != LossVerdict::NotEnoughData {
        let start = format!("balance {}: for {DAYS_HELD} days or more,", balance.name);
        let meters = format!(
            "{start} the intervals have pointed to {}; this is a reason to inspect, not a proof",
            lasting.meters.join(", ")
        );
        let load = format!("{start} the feeder has carried a load that no meter counts");
        set_alarm(store, &balance.feeder, METER_ALARM, (!lasting.meters.is_empty()).then_some(meters), now)?;
        set_alarm(store, &balance.feeder, LOAD_ALARM, lasting.has_unmetered_load.then_some(load), now)?;
    }
    Ok(losses.is_final)
}

/// What the earlier days show too. It is worked out from the rows, so a restart forgets nothing.
struct Lasting {
    meters: Vec<String>,
    has_unmetered_load: bool,
}

impl Lasting {
    fn find(latest: &Losses, ending: impl Fn(i32) -> store::Result<Losses>) -> store::Result<Self> {
        let mut meters = Vec::from_iter(latest.suspects.iter().map(|it| it.meter.clone()));
        let mut has_unmetered_load = latest.verdict == LossVerdict::UnmeteredLoad;
        for days_ago in 1..DAYS_HELD {
            if has_unmetered_load || !meters.is_empty() {
                let earlier = ending(days_ago)?;
                meters.retain(|meter| earlier.suspects.iter().any(|it| it.meter == *meter));
                has_unmetered_load &= earlier.verdict == LossVerdict::UnmeteredLoad;
            }
        }
        // The alarm's text must not change with their rank.
        meters.sort();
        Ok(Self { meters, has_unmetered_load })
    }
}

/// An alarm that names other meters than before is ended and raised again.
fn set_alarm(store: &Store, feeder: &str, name: &str, detail: Option<String>, now: Utc) -> store::Result<()> {
    let subject = Subject { meter: feeder, ..Subject::default() };
    if store.conditions(Some(feeder))?.iter().any(|it| it.name == name && Some(&it.detail) != detail.as_ref())
    {
        alarm::set(store, subject, name, None, now)?;
    }
    alarm::set(store, subject, name, detail, now)
}

fn clear_obsolete(store: &Store, config: &Config, now: Utc) -> store::Result<()> {
    for (name, _) in store.all_losses()?.iter().filter(|(name, _)| !config.balances.contains_key(name)) {
        store.save_losses(name, "")?;
    }
    for condition in
        store.conditions(None)?.iter().filter(|it| [METER_ALARM, LOAD_ALARM].contains(&&*it.name))
    {
        if config.balances.values().all(|balance| balance.feeder != condition.meter) {
            set_alarm(store, &condition.meter, &condition.name, None, now)?;
        }
    }
    Ok(())
}
