//! rumqttd, on loopback.

use anyhow::{Context, bail};
use rumqttd::{Broker, Config, ConnectionSettings, RouterConfig, ServerSettings};
use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    time::Duration,
};

const USUAL_PORT: u16 = 1883;

/// Returns the port once the broker listens on it. The broker runs until the process ends.
pub(super) async fn start(port: Option<u16>) -> anyhow::Result<u16> {
    let free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr();
    let listen: SocketAddr = match port {
        Some(port) => free(port).with_context(|| format!("cannot listen on port {port}"))?,
        None => free(USUAL_PORT).or_else(|_| free(0))?,
    };
    let connections = ConnectionSettings {
        connection_timeout_ms: 5000,
        max_payload_size: 1 << 20,
        max_inflight_count: 100,
        auth: None,
        external_auth: None,
        dynamic_filters: true,
    };
    let server = ServerSettings {
        name: "demo".to_owned(),
        listen,
        tls: None,
        next_connection_delay_ms: 1,
        connections,
    };
    let router = RouterConfig {
        max_connections: 32,
        max_outgoing_packet_count: 200,
        max_segment_size: 4 << 20,
        max_segment_count: 4,
        ..RouterConfig::default()
    };
    let config = Config { router, v4: Some([("demo".to_owned(), server)].into()), ..Config::default() };
    std::thread::spawn(move || {
        Broker::new(config).start().inspect_err(|error| tracing::error!("the broker failed: {error}")).is_ok()
    });
    for _ in 0..500 {
        if tokio::net::TcpStream::connect(listen).await.is_ok() {
            return Ok(listen.port());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    bail!("the broker did not start on {listen}")
}
