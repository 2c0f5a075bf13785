//! A power-line segment, as software sees it through a G3 coordinator or a PRIME base node.
//!
//! For a transparent modem, see [`LineSpec::plc_modem`](crate::LineSpec::plc_modem).

mod g3;
mod prime;

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use self::prime::BaseNode;
use crate::session::{Reply, Sessions};
use crate::{Meter, lock, seeded_rng};

/// The default loses nothing. Probabilities run from 0 to 1.
#[derive(Debug, Clone)]
pub struct SegmentSpec {
    /// Each meter has a round trip of its own from this range, which varies by a tenth either way.
    pub round_trip: RangeInclusive<Duration>,
    /// Useful bits a second, shared by all meters. With 0, bytes take no time.
    pub bit_rate: u32,
    /// The chance that an exchange fails: the request is lost in half of these, the reply in the rest.
    pub loss: f64,
    /// The chance that a reply comes again, up to a round trip later.
    pub duplicates: f64,
    /// The chance that a request reaches its meter twice.
    pub repeated_requests: f64,
    /// On G3, no general block arrives from a meter.
    pub drops_general_blocks: bool,
    pub seed: u64,
}

impl Default for SegmentSpec {
    fn default() -> Self {
        Self {
            round_trip: Duration::from_millis(200)..=Duration::from_secs(2),
            bit_rate: 10_000,
            loss: 0.0,
            drops_general_blocks: false,
            duplicates: 0.0,
            repeated_requests: 0.0,
            seed: 0,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SegmentStats {
    pub requests: u64,
    /// The bytes of APDUs, in both directions.
    pub bytes: u64,
    pub lost: u64,
    /// The most requests that were under way at one time.
    pub most_in_flight: usize,
    /// Requests that found the base node's queue full.
    pub overflows: u64,
}

struct Node {
    meter: Meter,
    round_trip: Duration,
    sessions: Sessions,
    is_joined: bool,
}

struct Shared {
    spec: SegmentSpec,
    stats: SegmentStats,
    nodes: Vec<Node>,
    base: BaseNode,
    random: fastrand::Rng,
    busy_until: Instant,
    in_flight: usize,
}

/// A handle: clones are the same segment. Methods panic when given a meter that is not on it.
#[derive(Clone)]
pub struct Segment(Arc<Mutex<Shared>>);

impl Segment {
    /// All meters have joined.
    pub fn new(spec: SegmentSpec, meters: Vec<Meter>) -> Self {
        let mut random = seeded_rng(spec.seed, 0);
        let (shortest, longest) = (*spec.round_trip.start(), *spec.round_trip.end());
        let node = |meter| {
            let round_trip = shortest + longest.saturating_sub(shortest).mul_f64(random.f64());
            Node { meter, round_trip, sessions: Sessions::default(), is_joined: true }
        };
        let nodes: Vec<Node> = meters.into_iter().map(node).collect();
        let (base, stats) = (BaseNode::new(nodes.len()), SegmentStats::default());
        let shared = Shared { spec, stats, nodes, base, random, busy_until: Instant::now(), in_flight: 0 };
        Self(Arc::new(Mutex::new(shared)))
    }

    pub fn round_trip(&self, meter: &Meter) -> Duration {
        let shared = lock(&self.0);
        shared.nodes[shared.index(meter)].round_trip
    }

    /// Takes a meter off the network, or lets it join again. A PRIME base node reports both changes, and
    /// gives the meter a new id. To make a meter vanish without notice, use `Meter::set_reachable`.
    pub fn set_joined(&self, meter: &Meter, joined: bool) {
        let mut shared = lock(&self.0);
        let node = shared.index(meter);
        shared.set_joined(node, joined);
    }

    pub fn stats(&self) -> SegmentStats {
        lock(&self.0).stats
    }

    /// Carries a request to a meter, and hands each reply that makes it back to `deliver`. `hold` is
    /// dropped when the request has left the medium.
    async fn exchange<H>(
        self,
        node: usize,
        client: u16,
        request: Vec<u8>,
        hold: H,
        deliver: impl Fn(Vec<u8>),
    ) {
        let arrival = {
            let mut shared = lock(&self.0);
            shared.stats.requests += 1;
            shared.in_flight += 1;
            shared.stats.most_in_flight = shared.stats.most_in_flight.max(shared.in_flight);
            shared.travel(node, request.len())
        };
        sleep_until(arrival).await;
        drop(hold);
        let (replies, delay) = lock(&self.0).arrive(node, client, &request);
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let mut arrivals = lock(&self.0).send_back(node, replies);
        // A streamed block takes the medium only when the block before it has left, so others get their share.
        let mut next_block = Some(lock(&self.0).busy_until);
        loop {
            let arrival = arrivals.first().map(|(at, _)| *at);
            if let Some(at) = next_block.filter(|at| arrival.is_none_or(|arrival| *at <= arrival)) {
                sleep_until(at).await;
                let mut shared = lock(&self.0);
                let block = shared.nodes[node].sessions.next_streamed(client);
                let is_streaming = block.is_some();
                arrivals.extend(shared.send_back(node, Vec::from_iter(block)));
                arrivals.sort();
                next_block = is_streaming.then_some(shared.busy_until);
            } else if let Some(at) = arrival {
                sleep_until(at).await;
                deliver(arrivals.remove(0).1);
            } else {
                break;
            }
        }
        lock(&self.0).in_flight -= 1;
    }
}

impl Shared {
    fn index(&self, meter: &Meter) -> usize {
        self.nodes.iter().position(|node| node.meter == *meter).expect("the meter is on this segment")
    }

    fn set_joined(&mut self, node: usize, joined: bool) {
        if std::mem::replace(&mut self.nodes[node].is_joined, joined) != joined {
            self.nodes[node].sessions = Sessions::default();
            self.report_change(node);
        }
    }

    /// Occupies the medium with a message, and returns when the message will arrive.
    fn travel(&mut self, node: usize, length: usize) -> Instant {
        self.stats.bytes += length as u64;
        let micros = (length as u64 * 8_000_000).checked_div(self.spec.bit_rate.into()).unwrap_or(0);
        self.busy_until = self.busy_until.max(Instant::now()) + Duration::from_micros(micros);
        self.busy_until + self.nodes[node].round_trip.mul_f64(0.45 + 0.1 * self.random.f64())
    }

    fn loses(&mut self) -> bool {
        let lost = self.random.f64() >= (1.0 - self.spec.loss).sqrt();
        self.stats.lost += u64::from(lost);
        lost
    }

    /// Returns the meter's replies, and its delay before them.
    fn arrive(&mut self, node: usize, client: u16, request: &[u8]) -> (Vec<Vec<u8>>, Duration) {
        let copies = match self.nodes[node].is_joined && !self.loses() {
            true => 1 + usize::from(self.random.f64() < self.spec.repeated_requests),
            false => 0,
        };
        let Node { meter, sessions, .. } = &mut self.nodes[node];
        let replies = (0..copies).filter_map(|_| match sessions.handle(meter, client, request) {
            Reply::Apdu(apdu) => Some(apdu),
            Reply::Silence | Reply::HangUp => None,
        });
        (replies.collect(), meter.state().spec.quirks.reply_delay)
    }

    fn send_back(&mut self, node: usize, replies: Vec<Vec<u8>>) -> Vec<(Instant, Vec<u8>)> {
        let mut arrivals = Vec::new();
        for reply in replies {
            let arrival = self.travel(node, reply.len());
            if self.loses() {
                continue;
            }
            if self.random.f64() < self.spec.duplicates {
                arrivals
                    .push((arrival + self.nodes[node].round_trip.mul_f64(self.random.f64()), reply.clone()));
            }
            arrivals.push((arrival, reply));
        }
        arrivals.sort();
        arrivals
    }
}
