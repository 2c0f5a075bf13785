// Alarms in words.

import { h } from "../lib/dom.js";
import { viewLink } from "../lib/route.js";
import { may } from "../lib/unit.js";
import { has, t, term } from "../lib/words.js";
import { meterName } from "./basics.js";

const link = (href, text) => h("a.button.small", { href }, text);

/**
 * @param {{meter?: string | null, bus?: string}} alarm
 * @returns {import("../lib/dom.js").Content} What it is about.
 */
export function alarmSubject({ meter, bus }) {
  if (meter) return meterName(meter);
  return bus && t("overview.onBus", { bus });
}

/** These only say that a fault has lasted: one with the cause given, or any. */
const OF_FAULTS = {
  meter_silent: null,
  bus_down: null,
  credentials_refused: "refused",
  meter_replaced: "replaced",
  registers_disagree: "registers_disagree",
};

/**
 * @param {{name: string}} alarm
 * @param {{cause: string}[]} problems Those of the alarm's meter or bus.
 * @returns {boolean}
 */
export const repeats = ({ name }, problems) =>
  Object.hasOwn(OF_FAULTS, name) && problems.some(({ cause }) => cause === (OF_FAULTS[name] ?? cause));

/**
 * @param {{name: string, since: string, detail: string, meter?: string, bus?: string}} alarm One that has not ended.
 * @returns {Parameters<typeof import("./diagnosis.js").finding>[0]}
 */
export const alarmFinding = (alarm) => ({
  key: [alarm.name, alarm.meter, alarm.bus, alarm.profile].join("/"),
  tone: "warn",
  title: term("alarm", alarm.name),
  since: alarm.since,
  subject: alarmSubject(alarm),
  advice: has(`alarm.${alarm.name}.advice`) && h("p", t(`alarm.${alarm.name}.advice`)),
  detail: alarm.detail,
  actions: [
    ["imbalance", "meter_error", "unmetered_load"].includes(alarm.name) &&
      link(viewLink("balance", { feeder: alarm.meter }), t("nav.balance")),
    alarm.name === "backup_outdated" &&
      may("backup") &&
      link(viewLink("setup", { tab: "unit" }), t("op.backup")),
  ].find(Boolean),
});
