//! Meters that answer a call.

use super::{
    Finding, Options, Probe,
    calls::{Call, Way},
    recorder::Recorder,
    setup::{METER, Setup},
};
use crate::{
    collect::{self, Collector},
    command::Found,
    config::Meter,
    model::{Cause, Protocol},
};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// A whole readout at 300 baud may take this long.
const LONGEST_CONVERSATION: Duration = Duration::from_secs(180);
/// During a call, the received bytes are searched for a telegram this often.
const TELEGRAM_CHECKS: Duration = Duration::from_millis(500);
/// The makers' codes with which Energomera's meters identify themselves.
const ENERGOMERA: [&str; 2] = ["EKT", "EMR"];

impl Probe<'_> {
    /// Gives up if no answer has begun within `patience`.
    pub(super) async fn call(&mut self, call: &Call, patience: Duration) -> anyhow::Result<Option<Finding>> {
        let (options, setup) = (self.options, call.setup(self.options));
        // The user's address may not suit this protocol, and a sign-on does not run at every speed.
        let Ok(collector) = self.collector(&setup) else { return Ok(None) };
        let speed = if options.is_serial() { format!(" at {} baud", call.baud) } else { String::new() };
        (self.progress)(&format!("trying {}{speed}", call.name()));
        // A server that takes RTU frames may still wait for the end of another protocol's frame.
        let is_rtu_server = !options.is_serial() && call.protocol() == Protocol::Modbus;
        self.line.take_if(|_| call.has_host() || is_rtu_server);
        self.recorder.begin_step();
        let (recorder, byte_time) = (self.recorder.clone(), collector.config.meters[METER].bus.byte_time());
        let finding = tokio::select! {
            biased;
            finding = timeout(LONGEST_CONVERSATION, self.converse(call, setup, &collector)) => finding.ok().flatten(),
            () = recorder.silence(patience, byte_time) => None,
            () = telegram(&recorder, options) => None,
        };
        self.line.take_if(|_| call.has_host());
        if finding.is_none() && recorder.has_answer() {
            self.last_noise = Some(Instant::now());
            return Ok(self.recognise((call.baud, "8N1")));
        }
        Ok(finding)
    }

    async fn converse(&mut self, call: &Call, mut setup: Setup, collector: &Collector) -> Option<Finding> {
        let configured = &collector.config.meters[METER];
        let address = match call.way {
            Way::SignOn(_) => return self.sign_on(setup, collector).await,
            Way::Hdlc(2..) if self.options.address.is_none() => {
                let address = collect::lone_station(collector, configured, &mut self.line).await?;
                setup.set_meter("address", address);
                address
            }
            _ => configured.address,
        };
        let found =
            collect::greet(collector, &Meter { address, ..Meter::clone(configured) }, &mut self.line).await?;
        Some(self.finding(setup, call.name(), found))
    }

    fn finding(&self, mut setup: Setup, kind: &'static str, found: Found) -> Finding {
        if setup.protocol.is_native() {
            let address = found.long_address.or(found.address.map(|address| address.to_string()));
            address.iter().for_each(|address| setup.set_address(address));
            setup.set_meter("family", found.family);
        }
        let model = found.model.or(found.logical_device_name);
        Finding { model, serial: found.serial, ..Finding::new(setup, kind) }
    }

    /// Asks for the readout. Its identification shows whether another driver suits the meter better.
    async fn sign_on(&mut self, setup: Setup, collector: &Collector) -> Option<Finding> {
        let readout =
            collect::first_reading(collector, &collector.config.meters[METER], &mut self.line).await;
        let answer = self.recorder.answer();
        let identification = identification_in(&answer)?;
        // The converter removes the parity itself. The next call tries that.
        if readout.is_err()
            && setup.bus.get("sign_on").is_some_and(|it| it["parity"] == "software")
            && answer.is_ascii()
        {
            return None;
        }
        if ENERGOMERA.iter().any(|maker| identification.to_uppercase().starts_with(maker)) {
            let mut native = setup.clone();
            native.set_bus("framing", None::<&str>);
            native.speak(Protocol::Energomera);
            if let Some(found) = self.greet(&native).await {
                return Some(self.finding(native, Protocol::Energomera.name(), found));
            }
        }
        let offers_dlms = identification.contains("\\2");
        if offers_dlms && (readout.is_err() || self.options.password.is_some()) {
            let mut dlms = setup.clone();
            dlms.set_bus("framing", "mode-e");
            if let Some(found) = self.greet(&dlms).await {
                return Some(self.finding(dlms, "DLMS in mode E of IEC 62056-21", found));
            }
        }
        let mut finding =
            Finding { model: Some(identification), is_read: true, ..Finding::new(setup, "IEC 62056-21") };
        match readout {
            Ok((serial, values)) => (finding.serial, finding.values) = (serial, values),
            Err(problem) => finding.notes.push(format!("It gives no readout: {problem}")),
        }
        let note = "It speaks DLMS too, which may give more. To use that, run this again with --password.";
        finding.notes.extend((offers_dlms && self.options.password.is_none()).then(|| note.to_owned()));
        Some(finding)
    }

    async fn greet(&mut self, setup: &Setup) -> Option<Found> {
        let collector = self.collector(setup).ok()?;
        collect::greet(&collector, &collector.config.meters[METER], &mut self.line).await
    }

    /// Gets the present values of the meter that was found. Only this step sends the password.
    pub async fn read(&mut self, finding: &mut Finding) -> anyhow::Result<()> {
        let setup = &mut finding.setup;
        if finding.is_read {
            return Ok(());
        }
        if setup.protocol == Protocol::Modbus && !setup.meter.contains_key("family") {
            let note = "It fits none of the register maps, or has no mains voltage. It needs a family file with its \
                        map; see modbus.md in the manual.";
            finding.notes.push(note.to_owned());
            return Ok(());
        }
        if !matches!(setup.protocol, Protocol::Modbus | Protocol::MBus | Protocol::Mercury200) {
            setup.take_password(self.options);
        }
        let how = match setup.protocol {
            Protocol::Mercury230 => {
                "--password. The factory's is 111111, which the daemon sends if the configuration has none"
            }
            Protocol::Energomera | Protocol::EnergomeraCe => "--password; the factory's is 777777",
            _ => "--password, and with --client unless that is 32",
        };
        let needs_password = format!("It gives its readings only after a login. Run this again with {how}.");
        if setup.protocol == Protocol::Mercury230 && !setup.has_password() {
            finding.notes.push(needs_password);
            return Ok(());
        }
        (self.progress)("reading the meter");
        let collector = self.collector(setup)?;
        let may_need_password = !setup.has_password() && setup.protocol == Protocol::Dlms;
        match collect::first_reading(&collector, &collector.config.meters[METER], &mut self.line).await {
            Ok((serial, values)) if !values.is_empty() => {
                (finding.serial, finding.values) = (finding.serial.take().or(serial), values);
            }
            Err(problem)
                if !setup.has_password() && matches!(problem.cause, Cause::Refused | Cause::Denied) =>
            {
                finding.notes.push(needs_password);
            }
            _ if may_need_password => finding.notes.push(needs_password),
            Err(problem) if problem.cause == Cause::Refused => {
                anyhow::bail!(
                    "the meter refuses the password. Check it before you try again, because meters lock out"
                );
            }
            Err(problem) => anyhow::bail!("the meter gives no reading: {problem}"),
            Ok(_) => finding.notes.push("It shows none of the usual present values.".to_owned()),
        }
        Ok(())
    }
}

/// Returns once a meter has sent a telegram by itself. A driver would take that for noise, and ask again.
async fn telegram(recorder: &Recorder, options: &Options) {
    loop {
        sleep(TELEGRAM_CHECKS).await;
        let heard = recorder.answer();
        if (options.allows(Protocol::Sml) && native::sml::is_in(&heard))
            || (options.allows(Protocol::P1) && native::p1::is_in(&heard))
        {
            return;
        }
    }
}

/// The first line that a meter sends after a sign-on, without its slash.
fn identification_in(answer: &[u8]) -> Option<String> {
    let text = String::from_iter(answer.iter().map(|byte| char::from(byte & 0x7F)));
    let lines = text.split('/').skip(1).filter_map(|rest| rest.split_once("\r\n"));
    let is_identification = |(line, rest): &(&str, &str)| {
        let is_text =
            (4..=64).contains(&line.len()) && line.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        // An empty line follows in a telegram that nobody has asked for.
        is_text && line.bytes().take(3).all(|byte| byte.is_ascii_alphabetic()) && !rest.starts_with("\r\n")
    };
    lines.filter(is_identification).map(|(line, _)| line.to_owned()).next()
}
