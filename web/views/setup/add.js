// Adding meters to the chosen bus.

import { configure } from "../../lib/command.js";
import { focusSoon } from "../../lib/dom.js";
import { tables } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { framingOf, protocolOf } from "./bus.js";
import { orNull } from "./editor.js";

/**
 * @param {import("./index.js").Job} job
 * @param {string[]} names Of the meters whose first readings are now awaited.
 */
export function watch(job, names) {
  job.added = names;
  focusSoon("#step-readings");
}

/**
 * All go in, or none.
 * @param {import("./index.js").Job} job
 * @param {({name: string} & Record<string, unknown>)[]} meters With the keys of `[meter.NAME]`.
 */
export async function addMeters(job, meters) {
  const names = meters.map(({ name }) => name.trim());
  const known = tables("meter");
  // A patch would merge them into one meter without a word.
  const taken = names.find((name, index) => known.has(name) || names.indexOf(name) !== index);
  if (taken !== undefined) throw new Error(t("setup.nameTaken", { name: taken }));
  const bus = tables("bus").get(job.bus);
  const logsIn = (meter) => protocolOf(bus, meter.protocol) === "dlms" && !meter.listen_only;
  if (!job.access && meters.some(logsIn) && framingOf(bus) !== "mode-c")
    throw new Error(t("setup.needsAccess"));
  const table = ({ name, ...keys }) => [
    name.trim(),
    orNull({ bus: job.bus, access: logsIn(keys) ? job.access : null, ...keys }),
  ];
  await configure({ meter: Object.fromEntries(meters.map(table)) });
  watch(job, names);
}
