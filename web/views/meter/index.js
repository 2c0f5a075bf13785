// One meter: its diagnosis above, and the rest under tabs.

import { get, meterUrl } from "../../lib/api.js";
import { isPending, send } from "../../lib/command.js";
import { h } from "../../lib/dom.js";
import { live } from "../../lib/live.js";
import { digits } from "../../lib/numbers.js";
import { meterLink } from "../../lib/route.js";
import { ago } from "../../lib/time.js";
import { isOperator, lacks, may, overview, unitZone } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { alarmFinding, repeats } from "../../parts/alarms.js";
import { badge, button, heading, loaded, notice, tabs } from "../../parts/basics.js";
import { commandError, finding, findingOf, remedies, stateBadge } from "../../parts/diagnosis.js";
import { confirmed } from "../../parts/dialog.js";
import { icon } from "../../parts/icons.js";
import { labelLine } from "../../parts/labels.js";
import { remark } from "../../parts/outcome.js";
import { queue } from "../commands/queue.js";
import { eventsTab } from "./events.js";
import { objectsTab } from "./objects.js";
import { passportTab } from "./passport.js";
import { readingsTab } from "./readings.js";
import { removedMeter } from "./removed.js";
import { settingsTab } from "./settings/index.js";
import { tariffTab } from "./tariff.js";

/**
 * @typedef {object} Meter
 * @property {string} name
 * @property {import("../../lib/live.js").Live<any>} info
 * @property {() => string} zone
 * @property {Record<string, any>} kept What lasts while the user goes from tab to tab.
 * @property {AbortSignal} signal
 * @property {Record<string, string>} [query]
 *
 * @typedef {(meter: Meter) => () => import("../../lib/dom.js").Content} Tab
 */

const TABS = new Map([
  ["readings", readingsTab],
  ["events", eventsTab],
  ["passport", passportTab],
  ["tariff", tariffTab],
  ["settings", settingsTab],
  ["objects", objectsTab],
]);
const FOR_OPERATORS = ["settings", "objects"];
const FOR_DLMS = ["tariff", "objects"];
let kept = {};

/** The state of a meter that has no problem. */
function stateOf({ reachable, complete }) {
  if (!reachable) return "unvisited";
  return complete ? "ok" : "filling";
}

function collected(command) {
  if (command?.state === "unknown") return notice("warn", remark(command));
  if (!command || isPending(command)) return null;
  if (command.state === "done") return notice("good", t("meter.collected", { n: command.result.rows }));
  return notice("bad", h("p", t("meter.notRead")), commandError(command.error));
}

/** The things that change how a reader must take the meter's values and times. */
const cautions = ({ ratio, serial, timezone, protected: isProtected }) => [
  isProtected && badge("info", t("record.protected")),
  ratio != null && Number(ratio) !== 1 && badge("plain", t("meter.ratio", { ratio: digits(ratio) })),
  ratio === null && serial && badge("warn", t("meter.ratioUnknown")),
  timezone && timezone !== unitZone() && badge("plain", t("meter.zone", { zone: timezone })),
];

/** @type {import("../../app.js").View} */
export function meterView({ signal, name, query }) {
  if (kept.name !== name) kept = { name };
  const own = kept;
  const info = live(signal, 5000, async () => (own.info = await get(meterUrl(name), signal)));
  info.data = own.info;
  const meter = { name, info, signal, query, kept: own, zone: () => info.data.timezone ?? unitZone() };
  const isOffered = (tab) =>
    (!FOR_OPERATORS.includes(tab) || isOperator()) &&
    (!FOR_DLMS.includes(tab) || (info.data.protocol === "dlms" && !info.data.listen_only));
  const offered = () => [...TABS.keys()].filter(isOffered);
  const current = () => (offered().includes(query.tab) ? query.tab : "readings");
  const waiting = queue(signal, { meter: name });
  let tab, removed;
  if (!isPending(own.collect)) own.collect = null;

  async function collect(more) {
    own.collect = send({ op: "collect", meter: name, ...more });
    await own.collect.ended;
    info.refresh();
    overview.refresh();
  }

  async function retry() {
    const question = {
      title: t("meter.retry.title", { name }),
      text: t("meter.retry.text"),
      action: t("meter.retry"),
    };
    if (await confirmed(question)) await collect({ retry: true });
  }

  function diagnosis({ problem, alarms, bus }) {
    const actions = isOperator() && [
      problem?.cause === "refused" &&
        may("collect") &&
        button(t("meter.retry"), { kind: "small", off: isPending(own.collect), onclick: retry }),
      problem && remedies(problem, { bus, meter: name }),
    ];
    const findings = [
      problem && { ...findingOf(problem), key: "problem", actions },
      ...alarms
        .filter((alarm) => !repeats(alarm, problem ? [problem] : []))
        .map((alarm) => ({ ...alarmFinding(alarm), subject: null })),
    ];
    return (
      findings.some(Boolean) &&
      h(
        "section.card",
        { "aria-label": t("meter.diagnosis") },
        h("h2.unseen", t("meter.diagnosis")),
        h(
          "ul.findings",
          findings.map((it) => it && finding({ ...it, zone: meter.zone() })),
        ),
      )
    );
  }

  const page = (data) => [
    heading(
      h("span.name", name),
      h(
        "span.pair",
        stateBadge({ state: stateOf(data), problem: data.problem }),
        cautions(data),
        [
          labelLine(data.labels),
          data.serial && t("meter.serial", data),
          t("overview.onBus", data),
          data.last_contact && t("meter.contact", { time: ago(data.last_contact) }),
        ]
          .filter(Boolean)
          .join(" · "),
      ),
      may("collect") &&
        !lacks(name, "collect") &&
        button(t("meter.readNow"), {
          kind: "primary",
          icon: "refresh",
          busy: isPending(own.collect),
          onclick: () => collect(),
        }),
    ),
    h("div.status", { role: "status" }, collected(own.collect)),
    diagnosis(data),
    waiting(),
    tabs(
      name,
      offered().map((it) => ({
        href: meterLink(name, { tab: it }),
        text: t(`meter.${it}`),
        isCurrent: it === current(),
      })),
    ),
    h("div.stack", { key: current() }, (tab ??= TABS.get(current())(meter))()),
  ];

  return () => [
    h("a.back", { href: "#/meters" }, icon("left"), t("nav.meters")),
    info.error?.status === 404 ? (removed ??= removedMeter(name, signal))() : loaded(info, page),
  ];
}
