// The energy balance: what a feeder supplied, against what the meters behind it counted.

import { get, url } from "../../lib/api.js";
import { focusSoon, h } from "../../lib/dom.js";
import { live } from "../../lib/live.js";
import { quantity, scaleOf } from "../../lib/numbers.js";
import { viewLink } from "../../lib/route.js";
import { day } from "../../lib/time.js";
import { may, overview } from "../../lib/unit.js";
import { has, t } from "../../lib/words.js";
import {
  badge,
  button,
  card,
  empty,
  figure,
  heading,
  loaded,
  meterName,
  meterNames,
  spanChoice,
  tabs,
} from "../../parts/basics.js";
import { createChart, dayTicks, memoised } from "../../parts/chart.js";
import { feederWarning } from "../../parts/feeders.js";
import { table } from "../../parts/table.js";
import { balanceForm } from "./form.js";
import { lossesPanel } from "./losses.js";
import { inPercent, isWhole, verdict } from "./verdict.js";

const SPANS = [14, 31, 92];
const TONES = { ok: "good", over: "bad", incomplete: "plain" };
const NAMES_SHOWN = 5;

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

/** Names the meters that have no figure for the day, under each reason. */
function missing({ missing: names, missing_count: count, reasons = {} }) {
  const reasonOf = (name) => reasons[name] ?? "no_data";
  const line = (reason) => {
    const own = names.filter((name) => reasonOf(name) === reason);
    const words = has(`balance.reason.${reason}`) ? t(`balance.reason.${reason}`) : reason;
    return h("small", `${words}: `, meterNames(own.slice(0, NAMES_SHOWN), own.length));
  };
  const unlisted = count > names.length && h("small", t("andMore", { n: count - names.length }));
  return [[...new Set(names.map(reasonOf))].map(line), unlisted];
}

function byDay({ days, unit }) {
  const energy = (name) => ({
    title: t(`balance.${name}`),
    kind: "number named",
    cell: (it) => it[name] !== null && quantity(it[name], unit),
  });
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
      {
        title: t("state"),
        kind: "end",
        cell: ({ state, imbalance }) =>
          badge(TONES[state], t(`balance.${state === "over" && imbalance < 0 ? "negative" : state}`)),
      },
    ],
  });
}

/** @type {import("../../app.js").View} */
export function balanceView({ signal, name, query }) {
  const names = () => overview.data.balances;
  const chosen = () => name || names()[0];
  const charts = { share: createChart(), energy: createChart() };
  const losses = lossesPanel();
  let [span, editor] = [14, null];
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

  function edit(edited) {
    focusSoon("main form input");
    editor = balanceForm(edited, async (saved) => {
      editor = null;
      if (saved === undefined) return;
      overview.data = await get("/api/overview");
      name = saved;
      balance.refresh();
      location.replace(viewLink(`balance/${encodeURIComponent(saved)}`));
    });
  }

  const tools = () =>
    may("configure") &&
    h(
      "div.actions",
      balance.data && button(t("balance.change"), { onclick: () => edit(balance.data.name) }),
      button(t("balance.new"), { icon: "plus", kind: !balance.data && "primary", onclick: () => edit(null) }),
    );

  function page(data) {
    if (data === null)
      return h("div.card", empty(h("p.strong", t("balance.none")), h("p", t("balance.none.text"))));
    const plots = plotsOf(data);
    return [
      verdict(data),
      feederWarning(data.feeder_protected === false ? [data.feeder] : [], balance.refresh),
      lastDay(data),
      losses(data.losses),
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
      balance.data && !editor && spanChoice(SPANS, span, choose),
    ),
    names().length > 1 && tabs(t("nav.balance"), names().map(tab)),
    editor ? editor() : [loaded(balance, page), tools()],
  ];
}
