//! Formats a report for a person. Bytes do not say what they mean, so a guess such as a date, a name or a
//! text is shown beside the bytes, and never replaces them.

use dlms::iec21::DataSet;
use dlms::{Attribute, CaptureObject, Data, DateTime, Obis, unit_symbol};

use super::report::{NamedValue, Report, json, text};

pub(super) const MASK: &str = "********";

const CLOCK_STATUS: [(u8, &str); 5] = [
    (0x01, "invalid"),
    (0x02, "doubtful"),
    (0x04, "other clock base"),
    (0x08, "status invalid"),
    (0x80, "summer time"),
];

type Names<'a> = &'a dyn Fn(Obis) -> Option<String>;

pub(super) fn report(report: &Report, names: Names) -> String {
    let index_name = if report.kind.starts_with("action") { "method" } else { "attribute" };
    let fields =
        report.fields.iter().filter_map(|field| Some((field.name.replace('_', " "), field.words.clone()?)));
    let targets =
        report.targets.iter().map(|&target| ("object".to_owned(), object(target, index_name, names)));
    let rows: Vec<_> = fields.chain(targets).collect();
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);

    let mut lines = vec![report.kind.clone()];
    lines.extend(rows.iter().map(|(name, words)| format!("  {name:width$}  {words}")));
    lines.extend(report.values.iter().filter(|_| !report.is_secret).map(named_value));
    match &report.data {
        None => {}
        Some(_) if report.is_secret => lines.push(format!("  {MASK}")),
        Some(_) if !report.sets.is_empty() => {
            lines.extend(report.sets.iter().map(|set| data_set(set, names)))
        }
        Some(data) => tree(data, 1, names, &mut lines),
    }
    // Control characters from a meter must not reach the terminal.
    lines.iter().map(|line| line.replace(char::is_control, "\u{FFFD}") + "\n").collect()
}

/// The kind of message, what it is about, and how it ended.
pub(super) fn summary(report: &Report, names: Names) -> String {
    let telling = [
        "short_name",
        "result",
        "diagnostic",
        "data_access_result",
        "command",
        "identification",
        "block_number",
    ];
    let fields = report.fields.iter().filter(|field| telling.contains(&field.name));
    let mut parts = Vec::from_iter(report.targets.first().map(|target| named(target.obis, names)));
    parts.extend((report.targets.len() > 1).then(|| format!("{} more", report.targets.len() - 1)));
    parts.extend(
        fields
            .filter_map(|field| Some(format!("{} {}", field.name.replace('_', " "), field.words.as_ref()?))),
    );
    format!("{} {}", report.kind, parts.join(", ")).trim_end().replace(char::is_control, "\u{FFFD}")
}

fn named_value(NamedValue { name, value, unit, details }: &NamedValue) -> String {
    let unit = unit.as_ref().map(|unit| format!(" {unit}")).unwrap_or_default();
    let words = |(key, value): (&String, &serde_json::Value)| format!("{key} {value}").replace('"', "");
    let details = Vec::from_iter(details.iter().map(words)).join(", ");
    format!(
        "  {name:24}  {value}{unit}{}",
        if details.is_empty() { details } else { format!("  ({details})") }
    )
}

fn data_set(set: &DataSet, names: Names) -> String {
    let address = set.address.as_deref().unwrap_or_default();
    let name = address.parse().ok().and_then(names).map(|name| format!("  ({name})")).unwrap_or_default();
    let unit = set.unit.as_ref().map(|unit| format!(" {unit}")).unwrap_or_default();
    format!("  {address:16}  {}{unit}{name}", set.value)
}

fn tree(data: &Data, depth: usize, names: Names, lines: &mut Vec<String>) {
    let indent = "  ".repeat(depth);
    if let Some(words) = known_structure(data, names) {
        return lines.push(format!("{indent}{words}"));
    }
    let (name, items) = match data {
        Data::Array(items) => ("array", items),
        Data::Structure(items) => ("structure", items),
        _ => return lines.push(format!("{indent}{}", leaf(data, names))),
    };
    lines.push(format!("{indent}{name} of {}", items.len()));
    for item in items {
        tree(item, depth + 1, names, lines);
    }
}

fn known_structure(data: &Data, names: Names) -> Option<String> {
    match *data.as_items()? {
        [Data::I8(scaler), Data::Enum(unit)] => {
            Some(format!("scaler {scaler}, unit {unit} ({})", unit_symbol(unit).unwrap_or("none")))
        }
        [Data::U16(_), Data::Octets(_), Data::I8(_), Data::U16(_)] => {
            let CaptureObject { attribute, element } = CaptureObject::from_data(data)?;
            let element = if element == 0 { String::new() } else { format!(", element {element}") };
            Some(object(attribute, "attribute", names) + &element)
        }
        _ => None,
    }
}

fn leaf(data: &Data, names: Names) -> String {
    let (name, value) = match data {
        Data::Null => return "null".to_owned(),
        Data::DontCare => return "don't care".to_owned(),
        Data::Octets(bytes) => {
            let meaning = octets_meaning(bytes, names).map(|meaning| format!(" = {meaning}"));
            ("octets", hex::encode(bytes) + &meaning.unwrap_or_default())
        }
        Data::Visible(bytes) | Data::Utf8(bytes) => {
            ("text", format!("{:?}", text(bytes).trim_end_matches('\0')))
        }
        Data::DateTime(bytes) => ("date-time", date_time(DateTime::from_bytes(*bytes))),
        &Data::Date([high, low, month, day, _]) => {
            ("date", date(DateTime::from_bytes([high, low, month, day, 0, 0, 0, 0, 0, 0, 0, 0])))
        }
        &Data::Time([hour, minute, second, hundredths]) => {
            ("time", time(DateTime::from_bytes([0, 0, 0, 0, 0, hour, minute, second, hundredths, 0, 0, 0])))
        }
        Data::Bcd(value) => ("bcd", format!("{value:02x}")),
        Data::F32(value) => ("float32", value.to_string()),
        Data::F64(value) => ("float64", value.to_string()),
        _ => (type_name(data), json(data).to_string().replace('"', "")),
    };
    format!("{name:7} {value}")
}

fn type_name(data: &Data) -> &'static str {
    match data {
        Data::Bool(_) => "boolean",
        Data::BitString { .. } => "bits",
        Data::I8(_) => "int8",
        Data::I16(_) => "int16",
        Data::I32(_) => "int32",
        Data::I64(_) => "int64",
        Data::U8(_) => "uint8",
        Data::U16(_) => "uint16",
        Data::U32(_) => "uint32",
        Data::U64(_) => "uint64",
        Data::Enum(_) => "enum",
        _ => "",
    }
}

fn octets_meaning(bytes: &[u8], names: Names) -> Option<String> {
    if let Some(moment) = bytes.try_into().ok().map(DateTime::from_bytes).filter(is_plausible) {
        return Some(date_time(moment));
    }
    if let Ok(groups @ [..=15, ..]) = <[u8; 6]>::try_from(bytes) {
        return Some(named(Obis(groups), names));
    }
    let text = text(bytes);
    let text = text.trim_end_matches('\0');
    let is_legible = |character: char| matches!(character, ' '..='~' | 'А'..='я' | 'Ё' | 'ё' | '№');
    (text.chars().count() > 1 && text.chars().all(is_legible)).then(|| format!("{text:?}"))
}

fn is_plausible(moment: &DateTime) -> bool {
    moment.year.is_none_or(|year| (1300..=2200).contains(&year))
        && moment.month.is_none_or(|month| matches!(month, 1..=12 | 0xFD..))
        && moment.day.is_none_or(|day| matches!(day, 1..=31 | 0xFD..))
        && moment.hour.is_none_or(|hour| hour < 24)
        && moment.minute.is_none_or(|minute| minute < 60)
}

/// Shows the deviation unchanged, because meters disagree on its sign.
pub(super) fn date_time(moment: DateTime) -> String {
    let mut parts = vec![format!("{} {}", date(moment), time(moment))];
    parts.extend(moment.deviation.map(|minutes| format!("deviation {minutes:+} min")));
    let flags = CLOCK_STATUS.iter().filter(|(bit, _)| moment.status.is_some_and(|status| status & bit != 0));
    parts.extend(flags.map(|(_, name)| (*name).to_owned()));
    parts.join(", ")
}

fn date(moment: DateTime) -> String {
    let year = moment.year.map_or("****".to_owned(), |year| format!("{year:04}"));
    format!("{year}-{}-{}", two_digits(moment.month), two_digits(moment.day))
}

fn time(moment: DateTime) -> String {
    let fraction = moment.hundredths.filter(|&value| value != 0).map(|value| format!(".{value:02}"));
    [moment.hour, moment.minute, moment.second].map(two_digits).join(":") + &fraction.unwrap_or_default()
}

fn two_digits(field: Option<u8>) -> String {
    field.map_or("**".to_owned(), |value| format!("{value:02}"))
}

fn object(Attribute { class, obis, index }: Attribute, index_name: &str, names: Names) -> String {
    format!("{}, class {class}, {index_name} {index}", named(obis, names))
}

fn named(obis: Obis, names: Names) -> String {
    names(obis).map_or_else(|| obis.to_string(), |name| format!("{obis} ({name})"))
}
