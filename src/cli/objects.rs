//! `meterhub objects`.

use super::{Usage, table};
use crate::{
    family::{Access, DataType, Families},
    model::text::did_you_mean,
};
use serde::Serialize;
use std::io::{self, Write};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  meterhub objects spodes            Every object of the standard
  meterhub objects faham-2 sag       Those with `sag` in their name
  meterhub objects mercury 0.0.17.   Those with this in their OBIS code")]
pub(super) struct Args {
    /// The family, as `status --json` shows it for a meter
    family: String,
    /// List only the objects with this text in their name or OBIS code
    text: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Line {
    name: Option<String>,
    class: u16,
    obis: String,
    attribute: i8,
    #[serde(rename = "type")]
    data_type: DataType,
    scaler: Option<i8>,
    unit: Option<&'static str>,
    access: Access,
}

pub(super) fn run(args: &Args, families: &Families) -> anyhow::Result<()> {
    let family = families.get(&args.family).ok_or_else(|| {
        let hint = did_you_mean(&args.family, families.names());
        Usage(format!("there is no family `{}`{hint}", args.family))
    })?;
    let lines = family.attributes().into_iter().map(|(attribute, entry)| Line {
        name: family.command_name(attribute.obis, attribute.index),
        class: attribute.class,
        obis: attribute.obis.to_string(),
        attribute: attribute.index,
        data_type: entry.data_type,
        scaler: entry.scaler,
        unit: entry.unit(),
        access: entry.access,
    });
    let text = args.text.as_deref().unwrap_or_default();
    let lines = lines.filter(|line| line.name.iter().chain([&line.obis]).any(|it| it.contains(text)));
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&Vec::from_iter(lines))?)?);
    }
    let headings = ["NAME", "OBJECT", "TYPE", "SCALER", "UNIT", "ACCESS"];
    Ok(table::print(&mut out, headings, lines.map(row).collect())?)
}

fn row(line: Line) -> [String; 6] {
    let word = |value: serde_json::Value| value.as_str().unwrap_or_default().to_owned();
    [
        line.name.unwrap_or_else(|| "-".to_owned()),
        format!("{}/{}:{}", line.class, line.obis, line.attribute),
        word(serde_json::json!(line.data_type)),
        line.scaler.map_or_else(|| "-".to_owned(), |scaler| scaler.to_string()),
        line.unit.unwrap_or("-").to_owned(),
        word(serde_json::json!(line.access)),
    ]
}
