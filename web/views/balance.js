// The energy balance: what a feeder supplied, against what the meters behind it counted.

import { get, url } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { live } from "../lib/live.js";
import { NOTHING, digits, quantity, scaleOf } from "../lib/numbers.js";
import { viewLink } from "../lib/route.js";
import { day } from "../lib/time.js";
import { overview } from "../lib/unit.js";
import { t } from "../lib/words.js";
import {
  badge,
  card,
  empty,
  figure,
  heading,
  loaded,
  meterName,
  meterNames,
  notice,
  spanChoice,
  tabs,
} from "../parts/basics.js";
import { createChart, dayTicks, memoised } from "../parts/chart.js";
import { table } from "../parts/table.js";

const SPANS = [14, 31, 92];
const TONES = { ok: "good", over: "bad", incomplete: "plain" };
const NAMES_SHOWN = 5;

const inPercent = (value) => (value === null ? NOTHING : t("percent", { value: digits(value) }));
const isWhole = ({ state }) => state !== "incomplete";

function slots(days, make) {
  return days.map((it, index) => {
    const { value, text, ...rest } = isWhole(it) ? make(it) : { value: null, text: t("balance.incomplete") };
    return { from: index, to: index + 1, value, ...rest, describe: () => [day(it.date, "weekday"), text] };
  });
}

const plotsOf = memoised(({ days, unit, threshold_percent: threshold }) => {
  const common = {
    kind: "bars",
    ticks: dayTicks(days.map(({ date }) => date)),
    gapName: t("balance.incomplete"),
  };
  const scaled = (value) => value / 10 ** scaleOf(unit).shift;
  return {
    share: {
      ...common,
      label: t("balance.imbalance"),
      unit: "%",
      limit: Number(threshold),
      legend: [
        ["column", t("balance.ok")],
        ["column bad", t("balance.over")],
        ["limit", t("balance.threshold")],
      ],
      slots: slots(days, (it) => ({
        value: Number(it.percent),
        tone: it.state === "over" ? "bad" : null,
        text: `${inPercent(it.percent)} · ${quantity(it.imbalance, unit)}`,
      })),
    },
    energy: {
      ...common,
      label: t("balance.energy"),
      unit: scaleOf(unit).name,
      legend: [
        ["column", t("balance.consumed")],
        ["column warn", t("balance.imbalance")],
      ],
      slots: slots(days, (it) => ({
        value: scaled(it.supplied),
        part: scaled(it.consumed),
        tone: "warn",
        text: t("of", { part: quantity(it.consumed, unit), whole: quantity(it.supplied, unit) }),
      })),
    },
  };
});

function verdict({ days, threshold_percent: threshold }) {
  const whole = days.filter(isWhole);
  if (whole.length === 0) return notice("info", t("balance.noWholeDay"));
  const run = whole.slice(whole.findLastIndex(({ state }) => state === "ok") + 1);
  if (run.length === 0) return notice("good", t("balance.well", { threshold: inPercent(threshold) }));
  const title = t("balance.overSince", { threshold: inPercent(threshold), date: day(run[0].date) });
  return notice("bad", h("p.strong", title), h("p", t("balance.advice")));
}

function lastDay({ days, unit }) {
  const last = days.findLast(isWhole);
  const note = last && day(last.date, "weekday");
  return (
    last &&
    h(
      "div.figures",
      figure({ label: t("balance.supplied"), value: quantity(last.supplied, unit), note }),
      figure({ label: t("balance.consumed"), value: quantity(last.consumed, unit), note }),
      figure({ label: t("balance.imbalance"), value: quantity(last.imbalance, unit), note }),
      figure({ label: t("balance.share"), value: inPercent(last.percent), note }),
    )
  );
}

function byDay({ days, unit }) {
  const energy = (name) => ({
    title: t(`balance.${name}`),
    kind: "number named",
    cell: (it) => it[name] !== null && quantity(it[name], unit),
  });
  const missing = ({ missing }) =>
    missing.length > 0 &&
    h("small", `${t("balance.missing")}: `, meterNames(missing.slice(0, NAMES_SHOWN), missing.length));
  return table({
    label: t("balance.byDay"),
    rows: days.toReversed(),
    key: ({ date }) => date,
    columns: [
      {
        title: t("date"),
        kind: "lead",
        cell: (it) => [h("span.strong", day(it.date, "weekday")), missing(it)],
      },
      energy("supplied"),
      energy("consumed"),
      energy("imbalance"),
      { title: "%", kind: "number", cell: (it) => it.percent !== null && inPercent(it.percent) },
      { title: t("state"), kind: "end", cell: ({ state }) => badge(TONES[state], t(`balance.${state}`)) },
    ],
  });
}

/** @type {import("../app.js").View} */
export function balanceView({ signal, name, query }) {
  const names = () => overview.data.balances;
  const chosen = () => name || names()[0];
  const charts = { share: createChart(), energy: createChart() };
  let span = 14;
  const balance = live(signal, 15_000, async () => {
    // An alarm knows only the feeder.
    if (!name && query.feeder && names().length > 1) {
      name = (await get("/api/balances", signal)).balances.find((it) => it.feeder === query.feeder)?.name;
    }
    if (chosen() === undefined) return null;
    return get(url(`/api/balances/${encodeURIComponent(chosen())}`, { days: span }), signal);
  });

  function choose(days) {
    span = days;
    balance.refresh();
  }

  function page(data) {
    if (data === null)
      return h("div.card", empty(h("p.strong", t("balance.none")), h("p", t("balance.none.text"))));
    const plots = plotsOf(data);
    return [
      verdict(data),
      lastDay(data),
      data.days.length > 0 && [
        h(
          "div.columns.even",
          Object.entries(charts).map(([kind, chart]) => card(plots[kind].label, chart(plots[kind]))),
        ),
        card(t("balance.byDay"), byDay(data)),
      ],
      card(
        t("balance.behind", { n: data.meters.length }),
        h("p", meterNames(data.meters.slice(0, 300), data.meters.length)),
      ),
    ];
  }

  const tab = (it) => ({
    href: viewLink(`balance/${encodeURIComponent(it)}`),
    text: it,
    isCurrent: it === chosen(),
  });
  return () => [
    heading(
      t("nav.balance"),
      balance.data && [`${balance.data.name} · ${t("balance.feeder")} `, meterName(balance.data.feeder)],
      balance.data && spanChoice(SPANS, span, choose),
    ),
    names().length > 1 && tabs(t("nav.balance"), names().map(tab)),
    loaded(balance, page),
  ];
}
