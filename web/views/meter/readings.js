// A meter's first tab: charts, the latest values, the relay, and the download.

import { url } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { addDays, dateAt, instantOf, when } from "../../lib/time.js";
import { now } from "../../lib/unit.js";
import { nameOf, t } from "../../lib/words.js";
import { card, empty, facts, figure } from "../../parts/basics.js";
import { field, input } from "../../parts/form.js";
import { icon } from "../../parts/icons.js";
import { readingValue } from "../../parts/outcome.js";
import { loadChart } from "./load.js";
import { relayCard } from "./relay.js";
import { usageChart } from "./usage.js";

/** For each figure at the top, the registers that can give it, the best first. */
const HEADLINES = [
  ["active_import", "active_absolute", "heat_energy"],
  ["active_power", "active_power_absolute", "heat_power"],
  ["voltage", "voltage_l1", "flow_temperature"],
  ["current", "current_l1", "return_temperature"],
];
const FIRST_VALUES = 6;

function headlines(latest, zone) {
  const newestFirst = latest
    .filter((it) => it.value !== null)
    .toSorted((a, b) => Date.parse(b.time) - Date.parse(a.time));
  const found = HEADLINES.map((names) =>
    names.map((name) => newestFirst.find((it) => it.name === name)).find(Boolean),
  );
  const tile = (it) =>
    it &&
    figure({
      label: nameOf(it.name),
      value: readingValue(it, { zone }),
      note: when(it.time, undefined, zone),
    });
  return found.some(Boolean) && h("div.figures", found.map(tile));
}

function latestValues(latest, choice, zone) {
  const profiles = [...new Set(latest.map((it) => it.profile))];
  if (!profiles.includes(choice.profile))
    choice.profile = profiles.includes("instant") ? "instant" : profiles[0];
  const values = latest.filter((it) => it.profile === choice.profile);
  const pair = (it) => [
    h("span", { title: it.obis }, it.name ? nameOf(it.name) : it.obis),
    readingValue(it, { zone }),
  ];
  const options = profiles.map((profile) => [profile, nameOf(profile)]);
  return card(
    {
      title: t("meter.latest"),
      tools: profiles.length > 1 && input(choice, "profile", { "aria-label": t("profile"), options }),
    },
    h("p.muted", when(values[0].time, "full", zone)),
    facts(values.slice(0, FIRST_VALUES).map(pair)),
    values.length > FIRST_VALUES &&
      h(
        "details.more",
        h("summary", t("meter.moreValues", { n: values.length - FIRST_VALUES })),
        facts(values.slice(FIRST_VALUES).map(pair)),
      ),
  );
}

function download({ name, profiles }, draft, zone) {
  const options = [
    ["", t("download.all")],
    ...Object.keys(profiles).map((it) => [it, nameOf(it)]),
    ["/events", t("meter.events")],
  ];
  const midnight = (date, days) =>
    /^[12]\d{3}-\d\d-\d\d$/.test(date) ? new Date(instantOf(addDays(date, days), zone)).toISOString() : null;
  const isEvents = draft.what === "/events";
  const href = url(`/api/export/${isEvents ? "events" : "readings"}`, {
    meter: name,
    profile: isEvents ? null : draft.what,
    from: midnight(draft.from, 0),
    to: midnight(draft.to, 1),
    format: "csv",
  });
  return card(
    t("download"),
    h(
      "div.form",
      h(
        "div.fields.halves",
        field(draft, "what", t("download.what"), { options, wide: true }),
        field(draft, "from", t("download.from"), { type: "date", max: draft.to }),
        field(draft, "to", t("download.to"), { type: "date", min: draft.from }),
      ),
      h("div.actions", h("a.button", { href, download: true }, icon("download"), t("download.csv"))),
    ),
  );
}

/** @type {import("./index.js").Tab} */
export function readingsTab(meter) {
  const [load, usage, relay] = [loadChart(meter), usageChart(meter), relayCard(meter)];
  const today = dateAt(now(), meter.zone());
  const [choice, draft] = [{}, { what: "", from: addDays(today, -30), to: today }];
  return () => {
    const [info, zone] = [meter.info.data, meter.zone()];
    if (info.latest.length === 0) return [h("div.card", empty(t("meter.nothingYet"))), relay()];
    return [
      headlines(info.latest, zone),
      h(
        "div.columns",
        h("div.stack", load(), usage()),
        h("div.stack", relay(), latestValues(info.latest, choice, zone), download(info, draft, zone)),
      ),
    ];
  };
}
