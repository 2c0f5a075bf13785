//! The one set of operations. Every interface submits here, and the bus workers carry them out.

mod scan;

pub(crate) use scan::{Found, Scan};

use crate::{
    config::{Config, Meter},
    model::deserialize_from_text,
};
use dlms::Obis;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::{collections::HashMap, fmt, str::FromStr, sync::Arc};
use tokio::sync::{mpsc, oneshot};

/// Orders that may wait for one bus.
const QUEUE_LENGTH: usize = 16;
const MAX_OBJECTS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Operation {
    Read {
        meter: String,
        objects: Vec<Target>,
        /// Try the credentials even though the meter has lately refused them.
        #[serde(default)]
        retry: bool,
    },
    Scan(Scan),
}

/// The result as JSON, or why there is none.
pub(crate) type Outcome = Result<Box<RawValue>, String>;

/// An attribute as people name it: `[CLASS/]OBIS[:ATTRIBUTE]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) class: Option<u16>,
    pub(crate) obis: Obis,
    pub(crate) attribute: i8,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_class =
            text.split_once('/').and_then(|(class, rest)| Some((Some(class.parse().ok()?), rest)));
        let (class, rest) = with_class.unwrap_or((None, text));
        // In `1-0:1.8.0` the colon belongs to the code.
        let with_attribute =
            rest.rsplit_once(':').and_then(|(obis, index)| Some((obis, index.parse().ok()?)));
        let (obis, attribute) = with_attribute.unwrap_or((rest, 2));
        Ok(Self { class, obis: obis.parse::<Obis>().map_err(|error| error.to_string())?, attribute })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let class = self.class.map_or_else(String::new, |class| format!("{class}/"));
        write!(out, "{class}{}:{}", self.obis, self.attribute)
    }
}

impl Serialize for Target {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

deserialize_from_text!(Target);

/// One item of the result of `read`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reading {
    pub(crate) obis: String,
    pub(crate) attribute: i8,
    pub(crate) name: Option<String>,
    pub(crate) value: Box<RawValue>,
    pub(crate) unit: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) quality: Vec<String>,
    /// The bits that are set, for a status word; the name of the value, for an enumeration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) flags: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
}

/// An operation on its way to the worker of the meter's bus.
pub(crate) struct Order {
    pub(crate) meter: Arc<Meter>,
    pub(crate) operation: Operation,
    pub(crate) reply: oneshot::Sender<Outcome>,
}

#[derive(Clone)]
pub(crate) struct Commands {
    config: Arc<Config>,
    buses: HashMap<String, mpsc::Sender<Order>>,
}

impl Commands {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        Self { config, buses: HashMap::new() }
    }

    /// The queue from which this bus's worker takes its orders.
    pub(crate) fn queue_for(&mut self, bus: &str) -> mpsc::Receiver<Order> {
        let (sender, receiver) = mpsc::channel(QUEUE_LENGTH);
        self.buses.insert(bus.to_owned(), sender);
        receiver
    }

    pub(crate) async fn submit(&self, operation: Operation) -> Outcome {
        match &operation {
            Operation::Read { objects, .. } if !(1..=MAX_OBJECTS).contains(&objects.len()) => {
                Err(format!("a read takes 1 to {MAX_OBJECTS} objects"))
            }
            Operation::Read { meter, .. } => self.order(self.config.meter(meter)?.clone(), operation).await,
            // An order for each address, so that collection goes on in between.
            Operation::Scan(scan) => {
                let mut found: Vec<Found> = Vec::new();
                for stand_in in scan.stand_ins(&self.config)? {
                    let step = Operation::Scan(Scan { addresses: Vec::new(), ..scan.clone() });
                    let result = self.order(Arc::new(stand_in), step).await?;
                    found.extend(
                        serde_json::from_str::<Vec<Found>>(result.get())
                            .map_err(|error| error.to_string())?,
                    );
                }
                serde_json::value::to_raw_value(&found).map_err(|error| error.to_string())
            }
        }
    }

    async fn order(&self, meter: Arc<Meter>, operation: Operation) -> Outcome {
        let bus = meter.bus.name.clone();
        let (reply, outcome) = oneshot::channel();
        let stopped = || format!("bus \"{bus}\" is no longer being served");
        self.buses.get(&bus).ok_or_else(stopped)?.try_send(Order { meter, operation, reply }).map_err(
            |error| match error {
                mpsc::error::TrySendError::Full(_) => {
                    format!("{QUEUE_LENGTH} commands already wait for bus \"{bus}\"")
                }
                mpsc::error::TrySendError::Closed(_) => stopped(),
            },
        )?;
        outcome.await.map_err(|_| stopped())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribute_is_told_from_the_colon_in_a_code() {
        for (typed, meant) in [
            ("1.0.1.8.0.255", "1.0.1.8.0.255:2"),
            ("1.0.1.8.0.255:3", "1.0.1.8.0.255:3"),
            ("1-0:1.8.0", "1.0.1.8.0.255:2"),
            ("1-0:1.8.0*255:3", "1.0.1.8.0.255:3"),
            ("70/0.0.96.3.10.255:4", "70/0.0.96.3.10.255:4"),
        ] {
            assert_eq!(typed.parse::<Target>().unwrap().to_string(), meant);
        }
    }
}
