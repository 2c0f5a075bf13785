//! Explains captured bytes, for `meterhub decode` and the line monitor.

mod explain;
mod follow;
mod iec21;
mod input;
mod keys;
mod layers;
mod messages;
mod native;
mod report;
mod short_names;

use std::io::{self, IsTerminal, Write};

use anyhow::bail;
use dlms::Obis;

pub(crate) use self::follow::{ExplainedFrame, FrameExplainer};
use self::input::{Bytes, HexParser};
use self::keys::KeyArgs;
use self::layers::Layer;

const EXAMPLES: &str = "\
Examples:
  meterhub decode 7E A0 08 02 21 41 93 50 B4 7E
  meterhub decode --json C401C1000600195C16
  meterhub decode --system-title 4D4D4D0000BC614E \\
      --encryption-key 000102030405060708090A0B0C0D0E0F C8122001234567411312FF935A47566827C467BC
  meterhub decode --layer hdlc < frames.txt";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Successive frames or blocks; spaces, colons and 0x are ignored [default: the lines of standard input]
    #[arg(value_name = "HEX", value_parser = HexParser::ANY)]
    pieces: Vec<Bytes>,
    /// Print a JSON object for each whole message. Passwords in it are not masked
    #[arg(long)]
    json: bool,
    /// What the bytes are [default: detected]
    #[arg(long, value_enum)]
    layer: Option<Layer>,
    #[command(flatten)]
    keys: KeyArgs,
}

/// The name, the value and the unit of each value in the first whole frame of a native protocol.
pub(crate) fn values_in(
    protocol: crate::model::Protocol,
    bytes: &[u8],
) -> Vec<(String, String, Option<String>)> {
    let frame_at = |start| native::first(protocol, &bytes[start..], native::Context::default()).ok();
    let values =
        (0..bytes.len()).filter_map(frame_at).map(|(report, _)| report.values).find(|it| !it.is_empty());
    values.into_iter().flatten().map(|it| (it.name, it.value, it.unit)).collect()
}

/// Prints the messages that can be decoded, and then fails if any part could not be.
pub(crate) fn run(
    args: &Args,
    names: &dyn Fn(Obis) -> Option<String>,
    out: &mut dyn Write,
) -> anyhow::Result<()> {
    let pieces = match &args.pieces[..] {
        [] if io::stdin().is_terminal() => bail!("give the bytes in hex, as arguments or on standard input"),
        [] => input::read_lines(io::stdin().lock())?,
        given => given.to_vec(),
    };
    let decoded = layers::decode(&pieces, args.layer, &args.keys);
    for (index, report) in decoded.reports.iter().enumerate() {
        if args.json {
            writeln!(out, "{}", report.to_json())?;
        } else {
            write!(out, "{}{}", if index > 0 { "\n" } else { "" }, explain::report(report, names))?;
        }
    }
    decoded.failure.map_or(Ok(()), Err)
}
