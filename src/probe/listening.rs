//! Meters that send by themselves: P1, SML, DLMS pushes on a HAN port, and mode D of IEC 62056-21.

use super::{
    Finding, LONGEST_PAUSE, Options, Probe,
    setup::{METER, Setup},
};
use crate::{
    collect::{self, ShownValue},
    decode,
    family::Families,
    model::Protocol,
};
use dlms::{
    iec21::DataSet,
    push::{Framing, Receiver},
};
use std::time::Duration;
use tokio::{
    io::AsyncReadExt,
    time::{Instant, timeout},
};

/// A speed and a format. 7E1 is heard as 8N1, with the parity in the highest bit.
type Setting = (u32, &'static str);

const SETTINGS: [Setting; 4] = [(115_200, "8N1"), (9600, "8N1"), (2400, "8E1"), (2400, "8N1")];
/// A silence of this length ends a telegram.
const GAP: Duration = Duration::from_millis(100);
/// A line that is never silent is judged after this time.
const LONGEST_TELEGRAM: Duration = Duration::from_secs(5);
/// Fewer bytes than this are noise, and no telegram at another speed.
const SHORTEST_TELEGRAM: usize = 12;
const MAX_PUSH_BYTES: usize = 16 << 10;
const CIPHERED: &str = "What it sends is ciphered. Ask the grid operator for the key, and give it to the meter as \
                        `encryption_key` in the configuration.";

impl Probe<'_> {
    /// Listens until `until`. After a telegram that is not understood, it waits for the next one at another speed.
    pub(super) async fn listen(&mut self, mut until: Instant) -> anyhow::Result<Option<Finding>> {
        let options = self.options;
        let speeds = SETTINGS.map(|(baud, format)| (options.baud.unwrap_or(baud), format));
        let count = if options.is_serial() && options.baud.is_none() { speeds.len() } else { 1 };
        for &(baud, format) in &speeds[..count] {
            (self.progress)(&if options.is_serial() {
                format!("listening at {baud} baud")
            } else {
                "listening".into()
            });
            let mut setup = Setup::on_wire(options, baud, format);
            setup.set_meter("address_width", 1);
            let collector = self.collector(&setup)?;
            let meter = &collector.config.meters[METER];
            let opened = collect::open_for(&collector, meter, &mut self.line).await;
            opened.map_err(|problem| anyhow::anyhow!("{}\n{}", problem.detail, problem.advice))?;
            // The first bytes may be the end of a telegram, unless a silence has come before them.
            let mut is_whole = false;
            loop {
                let is_open = self.hear_telegram().await;
                if let Some(finding) = self.recognise((baud, format)) {
                    return Ok(Some(finding));
                }
                if self.recorder.answer().len() >= SHORTEST_TELEGRAM {
                    (self.last_noise, until) = (Some(Instant::now()), Instant::now() + LONGEST_PAUSE);
                    if is_whole {
                        break;
                    }
                } else if !is_open || until <= Instant::now() {
                    return Ok(None);
                }
                is_whole = true;
            }
        }
        Ok(None)
    }

    /// Reads until the line is silent. Returns whether it is still open.
    async fn hear_telegram(&mut self) -> bool {
        self.recorder.begin_step();
        let (began, mut buffer) = (Instant::now(), [0; 1024]);
        while let Some(line) = self.line.as_mut().filter(|_| began.elapsed() < LONGEST_TELEGRAM) {
            match timeout(GAP, line.read(&mut buffer)).await {
                Ok(Ok(1..)) => {}
                Ok(_) => self.line = None,
                Err(_) => break,
            }
        }
        self.line.is_some()
    }

    /// Looks for a whole telegram in all that has been heard. The last of it has come at `setting`.
    pub(super) fn recognise(&self, setting: Setting) -> Option<Finding> {
        let (options, latest) = (self.options, self.recorder.answer());
        let heard = Some(self.recorder.heard()).filter(|_| !latest.is_empty())?;
        let talker = |protocol, kind, (baud, format): Setting| {
            let mut setup = Setup::on_wire(options, options.baud.unwrap_or(baud), format);
            setup.speak(protocol);
            let families = Families::load(None).ok()?;
            let named = |(code, value, unit): (String, _, _)| {
                let name = code.parse().ok().and_then(|obis| families.get(protocol.name())?.name_of(obis));
                ShownValue { name: name.unwrap_or(code), value, unit }
            };
            let values = Vec::from_iter(decode::values_in(protocol, &heard).into_iter().map(named));
            let notes = Vec::from_iter(values.is_empty().then(|| CIPHERED.to_owned()));
            Some(Finding { values, notes, is_read: true, ..Finding::new(setup, kind) })
        };
        if options.allows(Protocol::Sml) && native::sml::is_in(&heard) {
            talker(Protocol::Sml, "SML", (9600, "8N1"))
        } else if options.allows(Protocol::P1) && native::p1::is_in(&heard) {
            // A pseudo-terminal or a converter is heard at any speed, so the dialect decides.
            let first = (0..heard.len()).find_map(|start| native::p1::first(&heard[start..], None).ok());
            let old = (if setting.0 == 2400 { 2400 } else { 9600 }, "7E1");
            talker(
                Protocol::P1,
                "P1",
                if first.is_none_or(|(it, _)| it.is_checked) { (115_200, "8N1") } else { old },
            )
        } else if options.allows(Protocol::Dlms) {
            push(options, setting, &heard, &latest).or_else(|| mode_d(options, setting, &heard))
        } else {
            None
        }
    }
}

/// A push without a frame is known only by the silence around it, so it is looked for in `latest`.
fn push(options: &Options, (baud, format): Setting, heard: &[u8], latest: &[u8]) -> Option<Finding> {
    let mut pushes = Receiver::new(Framing::Hdlc, MAX_PUSH_BYTES).receive(heard, Duration::ZERO);
    pushes.extend(Receiver::new(Framing::Any, MAX_PUSH_BYTES).receive_datagram(latest, Duration::ZERO));
    let values = pushes.iter().flatten().find_map(|push| collect::values_in_push(&push.apdu))?;
    let mut setup = Setup::on_wire(options, baud, format);
    setup.speak(Protocol::Dlms);
    setup.set_meter("listen_only", true);
    let note = match &values {
        None => Some(CIPHERED),
        Some(values) if values.is_empty() => {
            Some("It does not say what its values are. A family file can name them, under [push].")
        }
        Some(_) => None,
    };
    let (values, notes) = (values.unwrap_or_default(), Vec::from_iter(note.map(str::to_owned)));
    Some(Finding { values, notes, is_read: true, ..Finding::new(setup, "DLMS, and pushes its values") })
}

fn mode_d(options: &Options, (baud, _): Setting, heard: &[u8]) -> Option<Finding> {
    let text = String::from_iter(heard.iter().map(|byte| char::from(byte & 0x7F)));
    let (head, rest) = text.rsplit_once("!\r\n")?.0.rsplit_once("\r\n\r\n")?;
    let identification = head.rsplit_once('/')?.1;
    let sets = DataSet::parse_all(format!("{rest}!\r\n").as_bytes()).ok().filter(|sets| !sets.is_empty())?;
    // Mode D is defined for 2400 baud, and some meters use 9600.
    let baud = if baud == 9600 { baud } else { 2400 };
    let mut setup = Setup::on_wire(options, baud, "7E1");
    setup.speak(Protocol::Dlms);
    setup.set_bus("framing", "mode-c");
    setup.set_bus("sign_on", options.is_serial().then(|| serde_json::json!({"baud": baud})));
    setup.set_bus("timeout", "15s");
    let value = |set: DataSet| Some(ShownValue { name: set.address?, value: set.value, unit: set.unit });
    Some(Finding {
        model: Some(identification.chars().take(64).collect()),
        values: sets.into_iter().filter_map(value).collect(),
        is_read: true,
        ..Finding::new(setup, "IEC 62056-21 in mode D")
    })
}
