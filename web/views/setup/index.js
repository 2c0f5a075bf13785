// Commissioning, step by step: a bus, an access, the meters, and their first readings.

import { h } from "../../lib/dom.js";
import { viewLink } from "../../lib/route.js";
import { keep, recall } from "../../lib/session.js";
import { config, may, overview, tables } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { heading, loaded, notice, segments, tabs } from "../../parts/basics.js";
import { icon } from "../../parts/icons.js";
import { accessStep } from "./access.js";
import { arrivals } from "./arrivals.js";
import { busStep, protocolOf } from "./bus.js";
import { byHand } from "./by-hand.js";
import { canScan, scanner } from "./scan.js";
import { unitSettings } from "./unit.js";
import { uploader } from "./upload.js";
import { zoneStep } from "./zone.js";

/**
 * @typedef {object} Job
 * @property {string} bus The chosen one, or empty.
 * @property {string} access
 * @property {string} [accessFor] The bus for which it was chosen.
 * @property {string} method
 * @property {{bus?: boolean, access?: boolean}} [opens] A link has asked for these forms to be open, or closed.
 * @property {string[]} added The meters that were added last.
 *
 * @typedef {(job: Job) => () => import("../../lib/dom.js").Content} Step
 */

/** It outlives the view, so that the installer can look at the line during a scan, and come back. */
const job = { bus: recall("bus") ?? "", access: "", method: "scan", added: [] };
const [zone, bus, access] = [zoneStep(job), busStep(job), accessStep(job)];
const methods = { scan: scanner(job), upload: uploader(job), hand: byHand(job) };

/** A wrong password can lock a meter, so a bus comes with the access that its meters have. */
function suggestAccess() {
  if (job.accessFor !== job.bus) {
    const neighbour = [...tables("meter").values()].find((meter) => meter.bus === job.bus && meter.access);
    Object.assign(job, { access: neighbour?.access ?? job.access, accessFor: job.bus });
  }
  if (!tables("access").has(job.access)) job.access = [...tables("access").keys()][0] ?? "";
}

function findMeters() {
  const chosen = tables("bus").get(job.bus);
  const offered = Object.keys(methods).filter(
    (it) => it !== "scan" || !chosen || (canScan(chosen) && may("scan")),
  );
  const method = offered.includes(job.method) ? job.method : "upload";
  const lacks = !overview.data.timezone
    ? "setup.needsZone"
    : method !== "upload" && !chosen && "setup.needsBus";
  return [
    segments(
      t("setup.meters"),
      offered.map((it) => [it, t(`setup.${it}`)]),
      method,
      (it) => (job.method = it),
    ),
    lacks ? h("p.muted", t(lacks)) : h("div.stack", { key: method }, methods[method]()),
  ];
}

const step = ([name, isDone, content], index) =>
  h(
    "li.step",
    { key: name, class: isDone && "done" },
    h("span.mark", { "aria-hidden": true }, isDone ? icon("check") : index + 1),
    h(
      "section.card.spaced",
      { "aria-label": t(`setup.${name}`), id: `step-${name}`, tabindex: -1 },
      h("header", h("h2", t(`setup.${name}`))),
      content,
    ),
  );

/** @type {import("../../app.js").View} */
export function setupView({ signal, query }) {
  const isUnit = query.tab === "unit";
  const tab = (name, text) => ({
    href: viewLink("setup", { tab: name }),
    text,
    isCurrent: Boolean(name) === isUnit,
  });
  const content = isUnit ? unitSettings() : commissioning(signal, query);
  return () => [
    heading(t("nav.setup"), !isUnit && t("setup.subtitle")),
    tabs(t("nav.setup"), [tab(null, t("setup.lines")), tab("unit", t("unit.settings"))]),
    loaded(config, content),
  ];
}

function commissioning(signal, query) {
  job.bus = query.bus ?? job.bus;
  // A link names what is to be shown, so a form that was left open for something else is closed.
  if (query.bus) job.opens = { bus: query.edit === "bus", access: query.edit === "access" };
  if (query.access) Object.assign(job, { access: query.access, accessFor: job.bus });
  const first = arrivals(job, signal);
  const asksZone = !overview.data.timezone;

  function steps() {
    if (!may("configure")) return notice("warn", t("setup.forbidden"));
    if (!tables("bus").has(job.bus)) job.bus = "";
    keep("bus", job.bus);
    suggestAccess();
    const all = [
      asksZone && ["zone", Boolean(overview.data.timezone), zone()],
      ["bus", Boolean(job.bus), bus()],
      protocolOf(tables("bus").get(job.bus) ?? {}) === "dlms" && ["access", Boolean(job.access), access()],
      ["meters", job.added.length > 0, findMeters()],
      ["readings", first.isDone(), first.describe()],
    ];
    return h("ol.steps", all.filter(Boolean).map(step));
  }

  return steps;
}
