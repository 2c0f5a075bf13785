//! Energomera's two protocols.

use super::{Fixture, bytes};
use native::energomera::{
    binary,
    text::{Frame, Style},
    values,
};

pub(super) fn seeds(_: &Fixture) -> Vec<Vec<u8>> {
    let answers = [
        "ET0PE(10879.927572)\r\nET0PE(0.0)\r\n",
        "EMD01(21.08.24,0.47107)\r\n(0.42458)\r\n",
        "DATE_(01.24.10.16)\r\n",
        "PROFI(1E:71,72,73,74,0,0)\r\n",
        "(ERR18)\r\n",
    ];
    let sessionless =
        Frame::Command { address: Some("17".into()), name: "R1".into(), text: "SNUMB()".into() };
    let frames = answers.map(|text| Frame::Answer(text.into())).into_iter().chain([sessionless]);
    let styles = [false, true].into_iter().cycle().map(|parity| Style { xor: false, parity });
    let binary = ["c048fd0069d55701203604200604042087c0", "c04869d5fd0031de0b00d2013000001fc0"];
    frames.zip(styles).map(|(frame, style)| frame.encode(style)).chain(binary.map(bytes)).collect()
}

/// The values are also taken from the bare input, because few mutations pass a check byte.
pub(super) fn run(_: &Fixture, input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input.get(1..input.len().saturating_sub(2)).unwrap_or_default());
    for item in values::items(&text).unwrap_or_default() {
        let _ = (values::answer(&text, item.name), values::number(item.value), values::error(item.value));
        let _ = (values::clock(item.value, "1:2:3"), values::profile_setup(item.value));
    }
    let data = input.get(8..input.len().saturating_sub(2)).unwrap_or_default();
    let _ = (binary::clock(data), binary::energy(data), binary::periods(data), binary::serial(data));
    let _ = binary::Configuration::decode(data);
    if let Ok((frame, length)) = binary::Frame::decode(input) {
        assert!(frame.encode() == input[..length]);
        return true;
    }
    let decodes =
        |parity| Frame::decode(input, Style { xor: false, parity }).is_ok_and(|it| it.1 <= input.len());
    decodes(false) || decodes(true)
}
