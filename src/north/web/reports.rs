//! Reports, as files and for the screen.

use super::{
    Site,
    call::Call,
    downloads::{attachment, stream},
    reply::{self, Amend, Answer, Refusal},
};
use crate::report::{
    Report, ReportKind, ReportQuery,
    layout_80020::Message,
    table::{Format, Locale},
};
use hyper::header;
use std::io::Write;

pub(super) async fn show(call: Call) -> Answer {
    let kind: ReportKind = serde_json::from_value(call.subject.as_str().into()).map_err(|_| {
        Refusal::missing("the reports are billing, 80020, outages, tampering, clocks and losses")
    })?;
    let format = call.choice("format")?.or((kind != ReportKind::Layout80020).then_some(Format::Csv));
    let [meters, conditions] = ["meter", "where"].map(|name| call.texts(name).map(str::to_owned).collect());
    let query = ReportQuery {
        period: call.period(),
        meters,
        bus: call.text("bus").map(str::to_owned),
        conditions,
        balance: call.text("balance").map(str::to_owned),
        locale: call.choice("locale")?.unwrap_or_default(),
        number: call.number("number", 0..=u32::MAX)?,
    };
    let report = call.server.read(move |Site { config, store, now }| {
        Report::new(kind, &query, store, config, *now, "")?.map_err(Refusal::bad)
    });
    let report = report.await?;
    let (content, extension) = match format {
        None => ("application/xml; charset=windows-1251", Some("xml")),
        Some(Format::Table) => ("text/plain; charset=utf-8", Some("txt")),
        Some(Format::Jsonl) => ("application/jsonl", Some("jsonl")),
        Some(Format::Csv) => ("text/csv; charset=utf-8", Some("csv")),
        Some(Format::Xlsx) => {
            ("application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", Some("xlsx"))
        }
        Some(Format::Json) => (reply::JSON, None),
    };
    let stem = match format {
        None => Message::of(&report, &call.config).map_err(Refusal::bad)?.file_stem(),
        Some(_) => format!("{}-{}-{}", call.config.unit.id, call.subject, Locale::En.period(report.dates)),
    };
    let write = move |Site { config, store, now }: &Site, out: &mut dyn Write| {
        report.write(format, store, config, *now, out).map(drop)
    };
    let reply = stream(&call.server, content, write).await?;
    Ok(extension
        .into_iter()
        .fold(reply, |reply, end| reply.with(header::CONTENT_DISPOSITION, &attachment(&stem, end))))
}
