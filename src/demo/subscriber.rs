//! Prints what arrives from the broker, a line for each message.

use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Packet, QoS};
use serde::Deserialize;
use serde_json::value::RawValue;
use std::io::Write;

pub(super) struct Subscriber {
    events: EventLoop,
    _client: AsyncClient,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Message {
    meter: String,
    profile: String,
    columns: Vec<Column>,
    rows: Vec<Row>,
    events: Vec<JournalEntry>,
    problem: Option<Problem>,
}

#[derive(Deserialize)]
struct Column {
    name: String,
    unit: Option<String>,
}

#[derive(Deserialize)]
struct Row {
    time: String,
    values: Vec<Box<RawValue>>,
}

#[derive(Deserialize)]
struct JournalEntry {
    time: String,
    name: String,
}

#[derive(Deserialize)]
struct Problem {
    detail: String,
    advice: String,
}

impl Subscriber {
    pub(super) async fn connect(port: u16) -> anyhow::Result<Self> {
        let mut options = MqttOptions::new("demo-subscriber", "127.0.0.1", port);
        options.set_max_packet_size(1 << 20, 1 << 20);
        let (client, mut events) = AsyncClient::new(options, 4);
        client.try_subscribe("meterhub/demo/meter/#", QoS::AtLeastOnce)?;
        while !matches!(events.poll().await?, Event::Incoming(Packet::SubAck(_))) {}
        Ok(Self { events, _client: client })
    }

    /// Ends only on an error.
    pub(super) async fn print_all(mut self) -> anyhow::Result<()> {
        loop {
            if let Event::Incoming(Packet::Publish(publish)) = self.events.poll().await?
                && let Ok(message) = serde_json::from_slice::<Message>(&publish.payload)
                && let Some(line) = message.in_one_line()
            {
                writeln!(std::io::stdout(), "{:<10} {line}", message.meter)?;
            }
        }
    }
}

impl Message {
    fn in_one_line(&self) -> Option<String> {
        if let Some(row) = self.rows.iter().max_by_key(|row| &row.time) {
            let mut cells = self.columns.iter().zip(&row.values);
            let (column, value) =
                cells.clone().find(|(column, _)| column.name == "active_import").or(cells.next())?;
            let unit = column.unit.as_deref().unwrap_or_default();
            return Some(format!(
                "{:<9} {:>4} rows to {}  {} = {value} {unit}",
                self.profile,
                self.rows.len(),
                row.time,
                column.name
            ));
        }
        if let Some(event) = self.events.iter().max_by_key(|event| &event.time) {
            return Some(format!(
                "{:<9} {:>4} rows to {}  {}",
                "events",
                self.events.len(),
                event.time,
                event.name
            ));
        }
        self.problem.as_ref().map(|problem| format!("{}. {}", problem.detail, problem.advice))
    }
}
