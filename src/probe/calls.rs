//! The ways to call a meter, in the order in which they are tried.

use super::{Options, setup::Setup};
use crate::model::Protocol;
use std::time::Duration;

const OTHER_SPEEDS: [u32; 8] = [9600, 19_200, 4800, 2400, 38_400, 57_600, 115_200, 1200];
const MODBUS_PORT: &str = ":502";
const DLMS_PORT: &str = ":4059";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    Native(Protocol),
    /// A Mercury 200 has only the last six digits of its serial number as its address, and a 206 has all.
    ShortMercury,
    /// With the unit.
    ModbusTcp(u8),
    /// With the width of the address.
    Hdlc(u8),
    Wrapper,
    /// A sign-on by IEC 62056-21, with the value of `sign_on.parity`.
    SignOn(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Call {
    pub(super) way: Way,
    pub(super) baud: u32,
    format: &'static str,
}

/// Returns the calls at the settings that meters leave the factory with, and then the others.
pub(super) fn plan(options: &Options) -> (Vec<Call>, Vec<Call>) {
    use {Protocol::*, Way::*};
    let at = |baud, format| move |way| Call { way, baud, format };
    let plain =
        [Modbus, Mercury200, EnergomeraCe, Mercury230].map(Native).into_iter().chain([1, 2, 4].map(Hdlc));
    let mut likely = Vec::from_iter(plain.clone().map(at(9600, "8N1")));
    likely.insert(2, at(9600, "8N1")(ShortMercury));
    let mut others = Vec::new();
    if options.is_serial() {
        likely.extend([
            at(9600, "7E1")(SignOn("even")),
            at(2400, "8E1")(Native(MBus)),
            at(2400, "8N1")(Native(Modbus)),
            at(19_200, "8E1")(Native(Modbus)),
            at(9600, "8E1")(Native(Modbus)),
            at(300, "7E1")(SignOn("even")),
        ]);
        others.extend([at(9600, "8N2")(Native(Modbus)), at(9600, "8N1")(SignOn("none"))]);
        others.extend([9600, 300].map(|baud| at(baud, "8E1")(Native(MBus))));
        for baud in OTHER_SPEEDS {
            others.extend(plain.clone().map(at(baud, "8N1")).chain([at(baud, "8E1")(Native(Modbus))]));
            others.extend((baud <= 19_200).then(|| at(baud, "7E1")(SignOn("even"))));
        }
    } else {
        likely.extend([SignOn("software"), SignOn("even")].map(at(9600, "8N1")));
        likely.push(at(2400, "8E1")(Native(MBus)));
        let place = if options.port.ends_with(MODBUS_PORT) || options.port.ends_with(DLMS_PORT) {
            0
        } else {
            likely.len()
        };
        likely.splice(place..place, [ModbusTcp(1), Wrapper, ModbusTcp(255)].map(at(9600, "8N1")));
    }
    let mut planned = Vec::new();
    let mut keep = |calls: Vec<Call>| {
        let calls = calls.into_iter().map(|call| Call { baud: options.baud.unwrap_or(call.baud), ..call });
        let before = planned.len();
        for call in calls.filter(|call| call.suits(options)) {
            if !planned.contains(&call) {
                planned.push(call);
            }
        }
        planned[before..].to_vec()
    };
    (keep(likely), keep(others))
}

impl Call {
    /// IEC 62056-21 allows a meter this long, and no other protocol allows more.
    pub(super) const FULL_PATIENCE: Duration = Duration::from_millis(1500);

    pub(super) fn protocol(self) -> Protocol {
        match self.way {
            Way::Native(protocol) => protocol,
            Way::ShortMercury => Protocol::Mercury200,
            Way::ModbusTcp(_) => Protocol::Modbus,
            Way::Hdlc(_) | Way::Wrapper | Way::SignOn(_) => Protocol::Dlms,
        }
    }

    fn suits(self, options: &Options) -> bool {
        let (has_address, has_serial) = (options.address.is_some(), options.serial.is_some());
        match self.way {
            Way::SignOn(_) => options.allows(Protocol::Dlms) || options.allows(Protocol::Energomera),
            Way::Native(Protocol::Mercury200 | Protocol::EnergomeraCe) if !has_address && !has_serial => {
                false
            }
            Way::ShortMercury if !has_serial => false,
            Way::Hdlc(1) | Way::ModbusTcp(255) | Way::ShortMercury if has_address => false,
            _ => options.allows(self.protocol()),
        }
    }

    /// How long the first byte of an answer is waited for, in a first round that has to be short.
    pub(super) fn patience(self, options: &Options) -> Duration {
        let usual = Duration::from_millis(if matches!(self.way, Way::SignOn(_)) { 450 } else { 230 });
        // An M-Bus meter may take the time of 330 bits.
        let by_speed =
            if self.protocol() == Protocol::MBus { Duration::from_secs(400) / self.baud } else { usual };
        usual.max(by_speed) + Duration::from_millis(if options.is_serial() { 0 } else { 70 })
    }

    /// Whether the far end is no converter, so that the call has a connection of its own.
    pub(super) fn has_host(self) -> bool {
        matches!(self.way, Way::ModbusTcp(_) | Way::Wrapper)
    }

    pub(super) fn setup(self, options: &Options) -> Setup {
        let mut setup = if self.has_host() {
            Setup::with_host(options)
        } else {
            Setup::on_wire(options, self.baud, self.format)
        };
        setup.speak(self.protocol());
        let serial = options.serial.as_ref().and_then(|serial| serial.trim().parse::<u64>().ok());
        match self.way {
            Way::Native(Protocol::Mercury230) => setup.set_meter("address", 0),
            Way::Native(Protocol::MBus) => setup.set_meter("address", native::mbus::ANY_METER),
            Way::Native(Protocol::Modbus) => setup.set_meter("address", 1),
            Way::Native(Protocol::EnergomeraCe) => setup.set_meter("address", serial.map(|it| it % 100_000)),
            Way::ShortMercury => setup.set_meter("address", serial.map(|it| it % 1_000_000)),
            Way::Native(_) => setup.set_meter("address", serial),
            Way::ModbusTcp(unit) => setup.set_meter("address", unit),
            Way::Hdlc(1) => setup.set_meter("address_width", 1),
            Way::Hdlc(width) => {
                setup.set_meter("address", 1);
                setup.set_meter("address_width", width);
            }
            Way::Wrapper => {}
            Way::SignOn(parity) => setup.sign_on("mode-c", options.is_serial().then_some(self.baud), parity),
        }
        options.address.iter().for_each(|address| setup.set_address(address));
        setup
    }

    pub(super) fn name(self) -> &'static str {
        match self.way {
            Way::Native(protocol) => protocol.name(),
            Way::ShortMercury => Protocol::Mercury200.name(),
            Way::ModbusTcp(_) => "Modbus TCP",
            Way::Hdlc(_) => "DLMS over HDLC",
            Way::Wrapper => "DLMS over the wrapper",
            Way::SignOn(_) => "IEC 62056-21",
        }
    }
}
