//! The envelope of IEC 61968-100. The order of its elements is binding.

use super::{Site, payload, uuid::Uuid, xml::Xml};
use crate::{model::text::printable, store};
use serde::{Deserialize, Serialize};

const NAMESPACE: &str = "http://iec.ch/TC57/2011/schema/message";
const MAX_REASON_CHARS: usize = 400;

/// The reply codes that this unit uses.
pub(super) mod code {
    pub(crate) const OK: &str = "0.0";
    pub(crate) const MORE_FOLLOWS: &str = "0.1";
    pub(crate) const LAST_PART: &str = "0.2";
    pub(crate) const ACCEPTED: &str = "0.3";
    pub(crate) const HEADER_INCOMPLETE: &str = "1.5";
    pub(crate) const REQUEST_INCOMPLETE: &str = "1.6";
    pub(crate) const PAYLOAD_INCOMPLETE: &str = "1.7";
    pub(crate) const MALFORMED: &str = "1.8";
    pub(crate) const UNKNOWN_METER: &str = "2.4";
    pub(crate) const UNKNOWN_NOUN: &str = "2.5";
    pub(crate) const UNKNOWN_READING_TYPE: &str = "2.6";
    pub(crate) const UNKNOWN_VERB: &str = "2.9";
    pub(crate) const UNKNOWN_USAGE_POINT: &str = "2.12";
    pub(crate) const BAD_ID: &str = "2.15";
    pub(crate) const TOO_MANY_ITEMS: &str = "3.1";
    pub(crate) const TOO_MANY_REQUESTS: &str = "3.2";
    pub(crate) const EXPIRED: &str = "4.1";
    pub(crate) const NOT_ATTEMPTED: &str = "5.2";
    pub(crate) const FAILED: &str = "5.3";
    pub(crate) const UNAVAILABLE: &str = "5.7";
    pub(crate) const SIGNATURE_NEEDED: &str = "7.2";
    pub(crate) const SIGNATURE_WRONG: &str = "7.4";
    pub(crate) const FORBIDDEN: &str = "7.7";
}

/// An `Error` of a reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fault {
    pub(super) code: String,
    pub(super) reason: String,
}

impl Fault {
    pub(super) fn new(code: &str, reason: impl AsRef<str>) -> Self {
        Self {
            code: code.to_owned(),
            reason: printable(reason.as_ref()).chars().take(MAX_REASON_CHARS).collect(),
        }
    }
}

impl From<store::Error> for Fault {
    fn from(error: store::Error) -> Self {
        Self::new(code::UNAVAILABLE, error.to_string())
    }
}

/// A sender's text, short enough to be quoted.
pub(super) fn shown(text: &str) -> String {
    text.chars().take(64).collect()
}

pub(super) struct Reply {
    result: &'static str,
    errors: Vec<Fault>,
    ids: Vec<String>,
}

impl Reply {
    fn plain(result: &'static str, code: &str, reason: &str) -> Self {
        Self { result, errors: vec![Fault::new(code, reason)], ids: Vec::new() }
    }

    pub(super) fn accepted(commands: Vec<String>) -> Self {
        Self { ids: commands, ..Self::plain("OK", code::ACCEPTED, "accepted; the outcome follows") }
    }

    pub(super) fn more_follows() -> Self {
        Self::plain("PARTIAL", code::MORE_FOLLOWS, "more follows")
    }

    pub(super) fn last_part(faults: Vec<Fault>) -> Self {
        let mut reply = Self::plain("PARTIAL", code::LAST_PART, "nothing more follows");
        reply.errors.extend(faults);
        reply
    }

    pub(super) fn failed(faults: Vec<Fault>) -> Self {
        Self { result: "FAILED", errors: faults, ids: Vec::new() }
    }

    /// For the whole of a request, of which some or none may have succeeded.
    pub(super) fn summing_up(faults: Vec<Fault>, has_succeeded_in_part: bool) -> Self {
        match (faults.is_empty(), has_succeeded_in_part) {
            (true, _) => Self::plain("OK", code::OK, "done"),
            (false, true) => Self::last_part(faults),
            (false, false) => Self::failed(faults),
        }
    }

    fn write(&self, xml: &mut Xml) {
        xml.nest("Reply", |xml| {
            xml.leaf("Result", self.result);
            for Fault { code, reason } in &self.errors {
                xml.nest("Error", |xml| {
                    xml.leaf("code", code);
                    xml.leaf("level", if code.starts_with("0.") { "INFORM" } else { "FATAL" });
                    xml.leaf("reason", reason);
                });
            }
            self.ids.iter().for_each(|id| xml.leaf("ID", id));
        });
    }

    /// For a request that could not be read as far as its header.
    pub(super) fn fault_message(&self) -> String {
        message("FaultMessage", |xml| self.write(xml))
    }
}

fn message(root: &str, content: impl FnOnce(&mut Xml)) -> String {
    let mut xml = Xml::document();
    xml.open(root, &[("xmlns", NAMESPACE)]);
    content(&mut xml);
    xml.close(root);
    xml.0
}

pub(super) struct Envelope<'a> {
    pub(super) site: Site<'a>,
    pub(super) noun: &'a str,
    pub(super) id: Uuid,
    pub(super) correlation: &'a str,
    pub(super) properties: Vec<(&'static str, String)>,
}

impl Envelope<'_> {
    /// `body` is the content of the element that the noun names.
    pub(super) fn created(&self, body: &str) -> String {
        message("EventMessage", |xml| {
            self.header(xml, "created");
            self.payload(xml, body);
        })
    }

    pub(super) fn reply(&self, reply: &Reply, body: Option<&str>) -> String {
        message("ResponseMessage", |xml| {
            self.header(xml, "reply");
            reply.write(xml);
            body.into_iter().for_each(|body| self.payload(xml, body));
        })
    }

    fn header(&self, xml: &mut Xml, verb: &str) {
        xml.nest("Header", |xml| {
            xml.leaf("Verb", verb);
            xml.leaf("Noun", self.noun);
            xml.leaf("Timestamp", self.site.now);
            xml.leaf("Source", &self.site.config.unit.id);
            xml.leaf("MessageID", self.id);
            xml.leaf("CorrelationID", self.correlation);
            for (name, value) in &self.properties {
                xml.nest("Property", |xml| {
                    xml.leaf("Name", name);
                    xml.leaf("Value", value);
                });
            }
        });
    }

    fn payload(&self, xml: &mut Xml, body: &str) {
        xml.nest("Payload", |xml| {
            payload::open(xml, self.noun);
            xml.0 += body;
            xml.close(self.noun);
        });
    }
}
