//! The configured meters as a list that an import takes. It has no secrets.

use super::{
    column::{COLUMNS, LABEL},
    names::plain,
    plan::value_of,
};
use crate::{
    config::{Meter, SECRETS},
    model::Labels,
    report::table::Cell,
};
use serde_json::Value;

/// Returns the headings, and a row for each of `meters`. `tree` is that of the configuration.
pub(crate) fn listing(meters: &[&Meter], tree: &Value) -> (Vec<String>, Vec<Vec<Cell>>) {
    let is_used = |key: &&str| {
        matches!(*key, "name" | "bus" | "address" | "access")
            || meters.iter().any(|meter| tree["meter"][&meter.name].get(key).is_some())
    };
    let settings =
        COLUMNS.iter().map(|column| column.key).filter(|key| !SECRETS.contains(key)).filter(is_used);
    let labels = Labels::names(meters.iter().map(|meter| &meter.record.labels))
        .into_iter()
        .map(|name| format!("{LABEL}{name}"));
    let keys = Vec::from_iter(settings.map(str::to_owned).chain(labels));
    let cell = |meter: &Meter, key: &str| match key {
        "name" => Cell::text(Some(&meter.name)),
        // A spreadsheet would take 200/5 for a date.
        "ct_ratio" => Cell::number(meter.record.ratios()[0]),
        "vt_ratio" => Cell::number(meter.record.ratios()[1]),
        "protected" => Cell::text(meter.is_protected.then_some("yes")),
        "listen_only" => Cell::text((tree["meter"][&meter.name][key] == true).then_some("yes")),
        _ => Cell::text(value_of(&tree["meter"][&meter.name], key).and_then(plain).as_deref()),
    };
    let rows = meters.iter().map(|meter| keys.iter().map(|key| cell(meter, key)).collect()).collect();
    let heading = |key: &String| match &**key {
        "label.flat" | "label.account" => key.trim_start_matches(LABEL).to_owned(),
        _ => key.clone(),
    };
    (keys.iter().map(heading).collect(), rows)
}
