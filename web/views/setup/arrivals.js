// The first readings of the meters that were just added, or else of those on the chosen bus.

import { get, url } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { live } from "../../lib/live.js";
import { rounded } from "../../lib/numbers.js";
import { viewLink } from "../../lib/route.js";
import { tables } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { bar, meterName } from "../../parts/basics.js";
import { adviceOf, stateBadge } from "../../parts/diagnosis.js";
import { table } from "../../parts/table.js";

const MOST_ASKED = 500;
const MOST_BUSES = 4;
const MOST_SHOWN = 50;

const isSettled = ({ state }) => state === "ok" || state === "problem";

/**
 * @param {import("./index.js").Job} job
 * @param {AbortSignal} signal
 * @returns {{describe: () => import("../../lib/dom.js").Content, isDone: () => boolean}}
 */
export function arrivals(job, signal) {
  let asked = {};

  async function load() {
    const { added } = (asked = { ...job });
    const [known, wanted] = [tables("meter"), new Set(added)];
    const buses = added.length > 0 ? [...new Set(added.map((name) => known.get(name)?.bus))] : [job.bus];
    const meters = [];
    for (const bus of buses.filter(Boolean).slice(0, MOST_BUSES)) {
      meters.push(...(await get(url("/api/meters", { bus, limit: MOST_ASKED }), signal)).meters);
    }
    return meters.filter(({ name }) => added.length === 0 || wanted.has(name));
  }

  const watched = live(signal, (meters) => (meters.every(isSettled) ? 10_000 : 1500), load);
  const isReading = ({ rows, problem }) => rows > 0 && !problem;

  function describe() {
    if (asked.added && (asked.added !== job.added || asked.bus !== job.bus)) {
      if (asked.added === job.added) job.added = [];
      asked = {};
      watched.data = undefined;
      watched.refresh();
    }
    const meters = watched.data ?? [];
    if (meters.length === 0) return h("p.muted", t("arrivals.intro"));
    const reading = meters.filter(isReading).length;
    const summary = t("arrivals.summary", { reading, n: meters.length });
    const columns = [
      {
        title: t("name"),
        kind: "lead",
        cell: (it) => [meterName(it.name), it.problem && h("small", adviceOf(it.problem))],
      },
      { title: t("serial"), kind: "mono", cell: (it) => it.serial },
      { title: t("stored.rows"), kind: "number named", cell: (it) => rounded(it.rows) },
      { title: t("state"), kind: "end", cell: stateBadge },
    ];
    return [
      h(
        "div.progress",
        h("span.strong", { role: "status" }, summary),
        h("span"),
        bar(reading / meters.length, "good"),
      ),
      table({ label: t("setup.readings"), rows: meters.slice(0, MOST_SHOWN), key: (it) => it.name, columns }),
      Math.max(meters.length, job.added.length) > MOST_SHOWN &&
        h("a", { href: viewLink("meters", { sort: "state" }) }, t("overview.showMeters")),
    ];
  }

  return { describe, isDone: () => watched.data?.length > 0 && watched.data.every(isReading) };
}
