//! The faults, and the scenarios that draw them at random.

use super::{
    backups::Loss,
    broker::{Hostility, Reachability, SAVE_INTERVAL},
    damage::{Damage, Snapshot},
    disk::{Counting, Crash, Health, disk},
    installation::{Medium, odd_meter, pick},
    rig::{Part, Rig},
};
use crate::site::{DAY, HOUR, LOAD, MINUTE, SECOND};
use fastrand::Rng;
use meterhub::internals::system::DataDir;
use serde_json::json;
use sim::{Family, LineSpec, Meter, MeterSpec, Oddity};
use std::{sync::atomic::Ordering::Relaxed, time::Duration};

const PAGE: usize = 4096;

/// Thirty days of every kind of fault.
pub(super) async fn month(rig: &mut Rig) {
    let end = rig.now() + 30 * DAY;
    // Each run leaves some kinds out, because the worst kinds would hide the others.
    let kinds: Vec<u8> = (0..20).filter(|_| rig.random.u8(..4) > 0).collect();
    // These have a generator of their own, so that a seed that has found a fault draws the same other faults.
    let mut oddities = Rng::with_seed(!rig.random.get_seed());
    let mut operator = Rng::with_seed(rig.random.get_seed().rotate_left(32));
    // These last to the end, so all rows have to arrive in spite of them.
    let limit = Hostility::HiddenLimit(operator.usize(6000..16_000));
    let lasting = [Hostility::Forbids("/audit"), Hostility::Forbids("/config"), limit, Hostility::NoRetain];
    // A single row of a Mercury meter can be larger than that limit, and a row is never split.
    let has_wide_rows = rig.points.iter().any(|point| point.meter().spec().family == Family::Mercury);
    let drawn = lasting.into_iter().filter(|it| operator.u8(..8) == 0 && !(has_wide_rows && *it == limit));
    rig.broker.state().hostilities.extend(drawn);
    tracing::warn!("INJECTED the broker has {:?}", rig.broker.state().hostilities);
    let loses_data = operator.bool();
    while rig.now() < end {
        let pause = rig.between(10 * SECOND, DAY);
        rig.pass(pause).await;
        let point = rig.random.usize(..rig.points.len());
        if oddities.u8(..16) == 0 {
            let oddity = pick(&mut oddities, &[Oddity::Busy, Oddity::StopsRecording(LOAD)]);
            rig.misbehave(point, oddity, (2 * DAY).mul_f64(oddities.f64()));
        }
        match pick(&mut rig.random, &kinds) {
            0 => rig.degrade_line(point),
            1 => rig.silence_meter(point),
            2 => rig.cut_meter_power(point),
            3 => rig.move_meter_clock(point),
            4 => rig.reprogram(point),
            5 => rig.swap(point),
            6 => rig.move_unit_clock().await,
            7 | 8 => rig.fail_broker(),
            9 => rig.crash_broker().await,
            10 => rig.restart().await,
            11 | 12 => rig.schedule_crash(),
            13 => rig.fail_disk(),
            14 if rig.random.u8(..4) == 0 => rig.damage_store().await,
            15 => rig.reconfigure(),
            _ => rig.send_random_command(point),
        }
        match operator.u8(..60) {
            0 => rig.turn_broker_hostile(&mut operator),
            1..=4 if loses_data => {
                // A command that has just been sent may still be waiting.
                rig.pass(SECOND).await;
                rig.back_up();
            }
            5 | 6 if loses_data => {
                let losses = [Loss::Restore, Loss::RestoreOnSpare, Loss::OldDatabase, Loss::Directory];
                let number = rig.backups.len().saturating_sub(operator.usize(1..=2));
                rig.lose_data(pick(&mut operator, &losses), number).await;
            }
            _ => {}
        }
    }
}

/// Cuts the power `count` times, mostly in the middle of some work.
pub(super) async fn power_cuts(rig: &mut Rig, count: u64) {
    // If the daemon cannot start any more, the loop ends and the oracle reports that.
    while rig.unit.power_cuts.get() < count && rig.unit.failures.borrow().is_empty() {
        rig.schedule_crash();
        let point = rig.random.usize(..rig.points.len());
        match rig.random.u8(..8) {
            0 => rig.reconfigure(),
            1..=3 => rig.send_random_command(point),
            4 => rig.broker.state().breaks_after = Some((rig.random.u32(..8), rig.random.bool())),
            _ => {}
        }
        let _ = tokio::time::timeout(HOUR, rig.unit.stopped()).await;
        let pause = rig.between(2 * SECOND, 20 * MINUTE);
        rig.pass(pause).await;
    }
}

impl Rig {
    /// A duration of any order of magnitude. Longer ones are more likely.
    fn between(&mut self, least: Duration, most: Duration) -> Duration {
        least.mul_f64(most.div_duration_f64(least).powf(self.random.f64().sqrt()))
    }

    fn degrade_line(&mut self, point: usize) {
        let Medium::Wire(line) = self.points[point].medium.clone() else { return };
        let bus = |point: usize| self.points[point].name.split('-').next();
        let neighbours: Vec<_> = (0..self.points.len()).filter(|other| bus(*other) == bus(point)).collect();
        let mut rate = |most: f64| if self.random.bool() { most * self.random.f64() } else { 0.0 };
        // Only the RS-485 bus gets noise. The check byte of mode C would let some double errors through.
        let noise = if neighbours.len() > 1 { rate(0.003) } else { 0.0 };
        let (false_starts, loss, doubling, late) = (rate(0.1), rate(0.2), rate(0.2), rate(0.1));
        line.change_spec(|spec| {
            *spec = LineSpec { noise, false_starts, loss, doubling, late, ..spec.clone() }
        });
        let time = self.between(10 * MINUTE, 2 * DAY);
        for neighbour in neighbours {
            let line = line.clone();
            self.fail_for(Part::MeteringPoint(neighbour), time, move |_| {
                line.change_spec(|spec| {
                    *spec = LineSpec { baud: spec.baud, seed: spec.seed, ..LineSpec::default() }
                });
            });
        }
    }

    fn silence_meter(&mut self, point: usize) {
        let (meter, medium) = (self.points[point].meter().clone(), self.points[point].medium.clone());
        let (time, leaves) = (self.between(MINUTE, 5 * DAY), self.random.bool());
        let set = move |is_there| match &medium {
            Medium::PowerLine(segment) if leaves => segment.set_joined(&meter, is_there),
            _ => meter.set_reachable(is_there),
        };
        set(false);
        self.fail_for(Part::MeteringPoint(point), time, move |_| set(true));
    }

    fn cut_meter_power(&mut self, point: usize) {
        let (meter, time) = (self.points[point].meter().clone(), self.between(SECOND, 3 * DAY));
        meter.set_powered(false);
        self.fail_for(Part::MeteringPoint(point), time, move |_| meter.set_powered(true));
    }

    fn misbehave(&mut self, point: usize, oddity: Oddity, time: Duration) {
        let meter = self.points[point].meter().clone();
        // These meters leave out the times of rows, and only a profile that is still recording can confirm them.
        if meter.protocol().is_some() || (meter.spec().family == Family::Idis && oddity != Oddity::Busy) {
            return;
        }
        tracing::warn!("INJECTED the meter at {point} has the oddity {oddity:?}");
        meter.set_oddity(oddity, true);
        self.fail_for(Part::Firmware(point), time, move |_| meter.set_oddity(oddity, false));
    }

    fn move_meter_clock(&mut self, point: usize) {
        let meter = self.points[point].meter().clone();
        let error = meter.time().duration_since(self.now()).as_secs();
        let jump = self.between(5 * SECOND, 3 * DAY).as_secs().cast_signed();
        let shift = pick(&mut self.random, &[jump, -jump, -error]);
        tracing::warn!("INJECTED the clock at {point} moves by {shift} s");
        meter.shift_clock(shift);
        self.jumps.push((point, self.now(), shift));
    }

    fn reprogram(&mut self, point: usize) {
        let meter = self.points[point].meter().clone();
        // The other families have no journal that logs reprogramming.
        if meter.protocol().is_some() || !matches!(meter.spec().family, Family::Spodes | Family::Mercury) {
            return;
        }
        let mut columns = meter.columns(LOAD);
        self.random.shuffle(&mut columns);
        let energy = columns.iter().find(|(obis, _)| obis.0[3] == 29).map(|(obis, _)| *obis);
        tracing::warn!("INJECTED the meter at {point} is reprogrammed");
        match (self.random.u8(..4), energy) {
            (0, _) => meter.clear(LOAD),
            (1, Some(register)) => meter.reprogram_scaler(register, self.random.i8(-2..=1)),
            (2, _) if columns.len() > 2 => meter.reprogram_columns(LOAD, &columns[1..]),
            _ => meter.reprogram_columns(LOAD, &columns),
        }
    }

    fn swap(&mut self, number: usize) {
        let point = &self.points[number];
        let (Medium::Wire(line), false) = (&point.medium, point.rotates_keys) else { return };
        let old = point.meter().spec();
        let serial = (old.serial.parse::<u64>().unwrap() + 100).to_string();
        self.removed.insert(old.serial.clone(), self.now());
        let spec = MeterSpec { serial, history: HOUR, ..old };
        let new = match point.meter().protocol() {
            Some(protocol) => Meter::speaking(protocol, spec, &self.site.time),
            None => odd_meter(&self.site, spec),
        };
        line.replace(point.meter(), new.clone());
        self.points[number].meters.push(new);
        self.configure_serial(&self.points[number]);
    }

    async fn move_unit_clock(&mut self) {
        if self.is_failing(Part::UnitClock) {
            return;
        }
        let error = if self.random.bool() {
            self.unit.stop().await;
            self.unit.start();
            -self.now().as_second()
        } else {
            self.random.i64(1..20) * 365 * 86_400 + self.random.i64(0..86_400)
        };
        self.unit.clock_error.store(error, Relaxed);
        tracing::warn!("INJECTED the unit's clock is off by {error} s");
        let time = self.between(MINUTE, 2 * DAY);
        self.fail_for(Part::UnitClock, time, |rig| rig.unit.clock_error.store(0, Relaxed));
    }

    fn fail_broker(&mut self) {
        let (broker, time) = (self.broker.clone(), self.between(10 * SECOND, 3 * DAY));
        match self.random.u8(..4) {
            0 => broker.state().lose_session(),
            1 => broker.state().breaks_after = Some((self.random.u32(..20), self.random.bool())),
            _ if self.is_failing(Part::Broker) => {}
            kind => {
                broker.state().set_reachability(if kind == 2 {
                    Reachability::Refusing
                } else {
                    Reachability::Silent
                });
                self.fail_for(Part::Broker, time, move |_| broker.state().set_reachability(Reachability::Up));
            }
        }
    }

    fn turn_broker_hostile(&mut self, random: &mut Rng) {
        if self.is_failing(Part::Broker) {
            return;
        }
        let [info, meter, load] = ["/info", "/riser-17/", "/load"].map(Hostility::Forbids);
        let (hostility, time) =
            (pick(random, &[info, meter, load, Hostility::NoSubscriber]), DAY.mul_f64(random.f64()));
        tracing::warn!("INJECTED the broker has {hostility:?}");
        self.broker.state().hostilities.push(hostility);
        self.fail_for(Part::Broker, time, |rig| {
            rig.broker.state().hostilities.pop();
            // The unit tries a topic again within an hour.
            rig.fail_for(Part::Broker, HOUR, |_| {});
        });
    }

    /// After a crash of the broker, the unit sends messages again from its memory. So it must keep running.
    async fn crash_broker(&mut self) {
        if self.is_failing(Part::Broker) || self.is_failing(Part::Disk) {
            return;
        }
        disk(|disk| disk.cancel_crash());
        self.pass(3 * SAVE_INTERVAL).await;
        self.command(json!({"op": "collect"}));
        self.pass(SAVE_INTERVAL / 2).await;
        tracing::warn!("INJECTED the broker crashes");
        self.broker.state().crash();
        self.pass(5 * MINUTE).await;
        self.broker.state().set_reachability(Reachability::Up);
        self.pass(2 * SAVE_INTERVAL).await;
    }

    async fn restart(&mut self) {
        if self.random.bool() {
            disk(|disk| disk.crash_now(Crash::PowerCut));
        }
        self.unit.stop().await;
        let time = self.between(SECOND, 2 * DAY);
        self.pass(time).await;
        self.unit.start();
    }

    fn schedule_crash(&mut self) {
        let end = if self.random.u8(..4) == 0 { Crash::Kill } else { Crash::PowerCut };
        let (counting, most) = pick(
            &mut self.random,
            &[(Counting::SyncsAndRenames, 4), (Counting::SyncsAndRenames, 20), (Counting::Changes, 150)],
        );
        disk(|disk| disk.crash_after(end, counting, self.random.u32(..most)));
    }

    fn fail_disk(&mut self) {
        if self.is_failing(Part::Disk) {
            return;
        }
        let health = pick(
            &mut self.random,
            &[Health::Good, Health::Good, Health::ReadOnly, Health::Failing(0.003), Health::Failing(0.1)],
        );
        let free = matches!(health, Health::Good).then(|| pick(&mut self.random, &[0, 100_000]));
        tracing::warn!("INJECTED the disk is {health:?}, with {free:?} bytes free");
        let time = self.between(MINUTE, DAY);
        let takes_reserve = free.is_some() && time.as_secs().is_multiple_of(2);
        disk(|disk| (disk.health = health, disk.takes_reserve = takes_reserve, disk.leave_free(free)));
        if free.is_some() {
            self.full_disk.push(self.now()..self.now() + time);
        }
        self.fail_for(Part::Disk, time, |_| {
            _ = disk(|disk| (disk.health = Health::Good, disk.takes_reserve = false, disk.leave_free(None)))
        });
    }

    /// Pages turn to zeros or noise, or the file loses its end.
    async fn damage_store(&mut self) {
        if !self.stop_to_lose_the_store().await {
            return;
        }
        let mut random = self.random.fork();
        self.change_store(|bytes| {
            let pages = bytes.len() / PAGE;
            for _ in 0..pick(&mut random, &[1, 3, 20]) {
                let page = &mut bytes[random.usize(..pages) * PAGE..][..PAGE];
                if random.bool() { page.fill(0) } else { random.fill(page) }
            }
            bytes.truncate(if random.u8(..4) == 0 { random.usize(..bytes.len()) } else { bytes.len() });
        });
        if self.random.bool() {
            self.schedule_crash();
        }
        self.unit.start();
    }

    /// The daemon must be stopped first.
    pub(super) fn change_store(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        tracing::warn!("INJECTED the store is damaged");
        let file = DataDir::store_file(&self.site.path().join("data"));
        let mut before = None;
        disk(|disk| {
            disk.tamper(|| {
                before = Snapshot::of(&file);
                let mut bytes = std::fs::read(&file).unwrap();
                change(&mut bytes);
                std::fs::write(&file, bytes).unwrap();
            })
        });
        self.damages.push(Damage { time: self.now(), before, spares_rows: false, restored_from: None });
    }

    /// Sends a patch. It also adds an access with a unique name, which shows whether the patch has lasted.
    pub(super) fn reconfigure(&mut self) {
        let (mark, count) =
            (format!("mark-{}", self.broker.state().head_end.commands.len()), self.random.u32(2..6));
        let mut patch = pick(
            &mut self.random,
            &[
                json!({"bus": {"riser": {"retries": count}}}),
                json!({"mqtt": {"rate": 10 * count}}),
                json!({"meter": {"riser-17": {"quiet": format!("{count}ms")}}}),
            ],
        );
        patch["access"] = json!({mark: {"client": 16}});
        self.command(json!({"op": "configure", "patch": patch}));
    }

    fn send_random_command(&mut self, point: usize) {
        let (point, number) = (&self.points[point], self.broker.state().head_end.commands.len());
        let mut body = match self.random.u8(..10) {
            0 if number > 0 && self.damages.is_empty() => {
                return self.broker.state().send_command(self.random.usize(..number));
            }
            1 => json!({"op": "collect"}),
            2 => json!({"op": "sync_clock"}),
            3 => json!({"op": "replay", "profile": "daily"}),
            4 => json!({"op": pick(&mut self.random, &["disconnect", "reconnect"])}),
            5 | 6 if point.rotates_keys => {
                json!({"op": "rotate_keys", "master_key": hex::encode(point.meter().spec().master_key.expose())})
            }
            // The meter notes the parameter, and so shows how often this command has reached it.
            // The unit cannot know the effect of a bare method, and has to believe the meter's answer.
            _ if point.has_relay() && !point.meter().oddities().contains(&Oddity::IgnoresCommands) => {
                json!({"op": "action", "object": "70/0.0.96.3.10.255", "method": 2, "parameter": {"u32": number}})
            }
            _ => json!({"op": "read", "objects": ["8/0.0.1.0.0.255:2"]}),
        };
        body["meter"] = point.name.clone().into();
        if self.random.bool() {
            body["expires"] = json!(self.now() + 6 * HOUR);
        }
        self.command(body);
    }
}
