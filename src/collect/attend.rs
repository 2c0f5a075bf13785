//! What some buses need done all the time: a PRIME base node's connection, or answering calls.

use super::{Collector, scan, session::Session};
use crate::{
    config::{Bus, Medium, Meter},
    link::{Exchange, Line, Node, Roll},
    model::{Discovered, Habits, text},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::{sleep, timeout},
};
use tracing::{debug, error, warn};

const RETRY: Duration = Duration::from_secs(5);
/// Callers that have not yet said who they are, and how long each may take.
const MAX_STRANGERS: usize = 32;
const INTRODUCTION_TIME: Duration = Duration::from_secs(60);

/// A meter's name, and the connection that it has opened.
pub(super) type Call = (String, Line);

pub(super) async fn attend(
    collector: Arc<Collector>,
    bus: Arc<Bus>,
    exchange: Option<Exchange>,
    calls: mpsc::Sender<Call>,
) {
    match (&bus.medium, exchange) {
        (_, Some(mut exchange)) => {
            let connect = async {
                loop {
                    exchange.serve(collector.dialer.dial(&bus, None).await, RETRY).await;
                }
            };
            tokio::join!(connect, note_discoveries(&collector, &bus));
        }
        (Medium::CallIn(address), _) => answer_calls(&collector, &bus, *address, &calls).await,
        _ => {}
    }
}

async fn note_discoveries(collector: &Collector, bus: &Bus) {
    let Some(mut roll) = collector.base_nodes.get(&bus.name).map(|base_node| base_node.roll.clone()) else {
        return;
    };
    let is_configured = |node: &Node| {
        collector
            .config
            .meters
            .values()
            .any(|meter| meter.bus.name == bus.name && meter.node.as_ref().is_some_and(|it| node.is(it)))
    };
    while roll.changed().await.is_ok() {
        let Roll::Present(nodes) = roll.borrow_and_update().clone() else { continue };
        let strangers = nodes.into_values().filter(|node| !is_configured(node));
        let mut found: Vec<_> = strangers
            .map(|node| Discovered { bus: bus.name.clone(), eui48: hex::encode(node.eui48), name: node.name })
            .collect();
        found.sort();
        if let Err(error) = collector.store.set_discovered(&bus.name, &found) {
            error!("{error}");
        }
        // Meters on a noisy network come and go all day.
        sleep(RETRY).await;
    }
}

async fn answer_calls(
    collector: &Collector,
    bus: &Arc<Bus>,
    address: SocketAddr,
    calls: &mpsc::Sender<Call>,
) {
    let mut complained = false;
    let listener = loop {
        match TcpListener::bind(address).await {
            Ok(listener) => break listener,
            Err(error) if !std::mem::replace(&mut complained, true) => {
                error!("cannot listen on {address}: {error}")
            }
            Err(_) => sleep(RETRY).await,
        }
    };
    let mut strangers = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if strangers.len() < MAX_STRANGERS => match accepted {
                Ok((stream, peer)) => strangers.push(timeout(INTRODUCTION_TIME, introduce(collector, bus, stream, peer.ip()))),
                Err(error) => {
                    warn!("cannot accept a call: {error}");
                    sleep(RETRY).await;
                }
            },
            Some(introduced) = strangers.next() => {
                if let Ok(Some(call)) = introduced {
                    let _ = calls.send(call).await;
                }
            }
        }
    }
}

/// Knows a caller by its address if that is one meter's alone, and otherwise by asking it.
async fn introduce(collector: &Collector, bus: &Arc<Bus>, stream: TcpStream, peer: IpAddr) -> Option<Call> {
    stream.set_nodelay(true).ok()?;
    let mut line: Option<Line> = Some(Box::new(stream));
    let may_be = |meter: &&Arc<Meter>| {
        meter.bus.name == bus.name
            && meter.host.as_ref().is_none_or(|host| host.name.parse() == Ok(peer.to_canonical()))
    };
    let candidates: Vec<_> = collector.config.meters.values().filter(may_be).collect();
    if let [meter] = candidates.iter().filter(|meter| meter.host.is_some()).collect::<Vec<_>>()[..] {
        return Some((meter.name.clone(), line?));
    }
    let stand_in = Meter::stand_in(bus.clone(), candidates.first()?.address, None, None);
    let mut session = Session::new(collector, &stand_in, &mut line, Habits::default());
    let identity = scan::identity(&mut session)
        .await
        .inspect_err(|failure| debug!(%peer, %failure, "a caller did not say who it is"))
        .ok()?;
    session.close().await;
    let is_caller =
        |meter: &&Arc<Meter>| meter.serial.as_ref().is_some_and(|serial| identity.has_serial(serial));
    let Some(meter) = candidates.into_iter().find(is_caller) else {
        let name = identity.serial.or(identity.device_name).unwrap_or_default();
        warn!(%peer, "a call from \"{}\", whose `serial` no meter on this bus has", text::printable(&name));
        return None;
    };
    Some((meter.name.clone(), line?))
}

impl scan::Identity {
    /// A logical device name is the maker's three letters, and then commonly the padded serial number.
    fn has_serial(&self, serial: &str) -> bool {
        let in_name = self.device_name.as_ref().and_then(|name| name.get(3..));
        let same = |own: &str| text::same_serial(own, serial);
        self.device_name.as_deref() == Some(serial) || self.serial.as_deref().or(in_name).is_some_and(same)
    }
}
