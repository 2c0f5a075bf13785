//! What some buses need all the time: a connection to their base node, or a listener for meters that call in.

use crate::{
    collect::{
        context::Collector,
        driver::{self, PushReceiver},
        inbox::PushOrigin,
    },
    config::{Bus, Medium, Meter},
    link::{self, BaseNodeConnection, Line, Node, NodeList},
    model::{Discovered, text},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use std::{
    collections::HashMap,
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
/// The most callers that may be unidentified at once.
const MAX_UNIDENTIFIED: usize = 32;
/// How long a caller may take to say who it is.
const IDENTIFY_TIMEOUT: Duration = Duration::from_secs(60);

/// A meter's name, and the connection that it has opened.
pub(super) type Call = (String, Line);

pub(super) async fn run_listener(
    collector: Arc<Collector>,
    bus: Arc<Bus>,
    connection: Option<BaseNodeConnection>,
    calls: mpsc::Sender<Call>,
) {
    match (&bus.medium, connection) {
        (_, Some(mut connection)) => {
            let mut receivers = HashMap::new();
            let mut receive = |node: &Node, packet: &[u8]| {
                let meter = meter_at(&collector, &bus, node);
                let origin = PushOrigin::Line { bus: bus.name.clone(), meter: meter.clone() };
                receivers
                    .entry(meter)
                    .or_insert_with(|| PushReceiver::new(collector.inbox.clone(), origin))
                    .receive_datagram(packet);
            };
            let connect = async {
                loop {
                    connection.serve(collector.dialer.dial(&bus, None).await, RETRY, &mut receive).await;
                }
            };
            tokio::join!(connect, note_discoveries(&collector, &bus));
        }
        (Medium::CallIn(address), _) => answer_calls(&collector, &bus, *address, &calls).await,
        _ => {}
    }
}

fn meter_at(collector: &Collector, bus: &Bus, node: &Node) -> Option<String> {
    let is_it = |meter: &&Arc<Meter>| meter.node.as_ref().is_some_and(|it| node.is(it));
    collector.configs.borrow().meters_on(&bus.name).iter().find(is_it).map(|meter| meter.name.clone())
}

async fn note_discoveries(collector: &Collector, bus: &Bus) {
    let Some(mut node_list) = collector.base_node.as_ref().map(|base_node| base_node.node_list.clone())
    else {
        return;
    };
    let mut configs = collector.configs.clone();
    while tokio::select! { it = node_list.changed() => it.is_ok(), it = configs.changed() => it.is_ok() } {
        let NodeList::Ready(nodes) = node_list.borrow_and_update().clone() else { continue };
        let unknown = nodes.into_values().filter(|node| meter_at(collector, bus, node).is_none());
        let mut found: Vec<_> = unknown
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
    let listener = link::keep_binding(address, || TcpListener::bind(address)).await;
    let mut unknown = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if unknown.len() < MAX_UNIDENTIFIED => match accepted {
                Ok((stream, peer)) => unknown.push(timeout(IDENTIFY_TIMEOUT, identify_caller(collector, bus, stream, peer.ip()))),
                Err(error) => {
                    warn!("cannot accept a call: {error}");
                    sleep(RETRY).await;
                }
            },
            Some(identified) = unknown.next() => {
                if let Ok(Some(call)) = identified {
                    let _ = calls.send(call).await;
                }
            }
        }
    }
}

/// Identifies a caller by its IP address if only one meter has that address, and otherwise by asking it.
async fn identify_caller(
    collector: &Collector,
    bus: &Arc<Bus>,
    stream: TcpStream,
    peer: IpAddr,
) -> Option<Call> {
    stream.set_nodelay(true).and_then(|()| link::keep_alive(&stream)).ok()?;
    let collector = &collector.refreshed();
    let mut line: Option<Line> = Some(Box::new(stream));
    let may_be = |meter: &&Arc<Meter>| {
        meter.bus.name == bus.name
            && meter.host.as_ref().is_none_or(|host| host.name.parse() == Ok(peer.to_canonical()))
    };
    let candidates: Vec<_> = collector.config.meters.values().filter(may_be).collect();
    if let [meter] = candidates.iter().filter(|meter| meter.host.is_some()).collect::<Vec<_>>()[..] {
        return Some((meter.name.clone(), driver::tap(collector, line?, bus, Some(meter))));
    }
    let placeholder = Meter::placeholder(bus.clone(), candidates.first()?.address, None, None);

    let identity = driver::identify(collector, &placeholder, &mut line)
        .await
        .inspect_err(|failure| debug!(%peer, %failure, "a caller did not say who it is"))
        .ok()?;

    let is_caller =
        |meter: &&Arc<Meter>| meter.serial.as_ref().is_some_and(|serial| identity.has_serial(serial));
    let Some(meter) = candidates.into_iter().find(is_caller) else {
        let name = identity.serial.or(identity.device_name).unwrap_or_default();
        warn!(%peer, "a call from \"{}\", whose `serial` no meter on this bus has", text::printable(&name));
        return None;
    };
    Some((meter.name.clone(), driver::tap(collector, line?, bus, Some(meter))))
}
