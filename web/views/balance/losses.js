// Which meter of a balance is wrong, with the evidence.

import { h } from "../../lib/dom.js";
import { quantity, scaleOf } from "../../lib/numbers.js";
import { DAY, day } from "../../lib/time.js";
import { t } from "../../lib/words.js";
import { card, meterName, meterNames, notice, segments } from "../../parts/basics.js";
import { createChart, dayTicks } from "../../parts/chart.js";
import { table } from "../../parts/table.js";
import { inPercent } from "./verdict.js";

const TONES = { ok: "good", not_enough_data: "info" };
const NAMES_SHOWN = 20;
const HOURS = Array.from({ length: 24 }, (_, hour) => `${hour}:00`);

const watts = (value) => quantity(value, "W");

const bars = (label, unit, values, show, names, ticks) => ({
  kind: "bars",
  label,
  unit,
  ticks,
  slots: values.map((value, from) => ({
    from,
    to: from + 1,
    value: value === null ? null : Number(value),
    describe: () => [names[from], show(value)],
  })),
});

function byDay(label, unit, values, show, from) {
  const dates = values.map((_, n) => new Date(Date.parse(from) + n * DAY).toISOString().slice(0, 10));
  const names = dates.map((date) => day(date, "weekday"));
  return bars(label, unit, values, show, names, dayTicks(dates));
}

const ranking = ({ suspects, feeder }) =>
  table({
    label: t("losses"),
    rows: suspects,
    columns: [
      {
        title: t("meter"),
        kind: "lead",
        cell: (it) => [
          meterName(it.meter),
          h("small", it.meter === feeder && `${t("balance.feeder")}: `, t(`losses.${it.cause}`, it)),
        ],
      },
      {
        title: t("losses.error"),
        kind: "number end",
        cell: (it) => [
          h("span.strong", inPercent(it.error_percent)),
          it.low !== null && h("small", `${inPercent(it.low)} … ${inPercent(it.high)}`),
        ],
      },
      { title: t("losses.since"), kind: "named", cell: (it) => it.since && day(it.since) },
      { title: t("losses.watts"), kind: "number named", cell: (it) => watts(it.missing_watts) },
    ],
  });

/** @returns {(losses: Record<string, any> | null) => import("../../lib/dom.js").Content} */
export function lossesPanel() {
  const charts = [createChart(), createChart()];
  const figure = (plot, place) => h("div", h("h3", plot.label), charts[place](plot));
  let chosen;

  function evidence({ suspects, from }) {
    const all = suspects.filter((it) => it.daily_percent.some((value) => value !== null));
    const shown = all.find((it) => it.meter === chosen) ?? all[0];
    const options = all.map(({ meter }) => [meter, meter]);
    return [
      all.length > 1 && segments(t("meter"), options, shown.meter, (meter) => (chosen = meter)),
      shown && figure(byDay(t("losses.daily", shown), "%", shown.daily_percent, inPercent, from), 0),
    ];
  }

  function load({ unmetered, from }) {
    const unit = scaleOf("W").name;
    const ticks = HOURS.map((text, at) => ({ at, text })).filter(({ at }) => at % 3 === 0);
    return h(
      "div.columns.even",
      figure(bars(t("losses.hourly"), unit, unmetered.hourly_watts, watts, HOURS, ticks), 0),
      figure(byDay(t("balance.byDay"), unit, unmetered.daily_watts, watts, from), 1),
    );
  }

  return (losses) => {
    if (!losses) return null;
    const { verdict, reason, unmetered } = losses;
    const list = (name, total = losses[name].length) =>
      total > 0 && h("p.muted", t(`losses.${name}`), meterNames(losses[name].slice(0, NAMES_SHOWN), total));
    return card(
      { title: t("losses"), kind: "spaced", tools: h("span.muted", `${day(losses.from)} – ${day(losses.to)}`) },
      notice(
        TONES[verdict] ?? "warn",
        t(`losses.${reason ?? verdict}`, { n: losses.days_needed, size: watts(unmetered?.watts) }),
      ),
      losses.suspects.length > 0 && [ranking(losses), evidence(losses)],
      unmetered && load(losses),
      list("missing"),
      list("shifted"),
      list("unjudged", losses.unjudged_count),
    );
  };
}
