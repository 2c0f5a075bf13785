// The form for where a meter is, and how the unit logs in to it. A meter that moves keeps its history.

import { h } from "../../../lib/dom.js";
import { given, readNumber } from "../../../lib/entry.js";
import { viewLink } from "../../../lib/route.js";
import { config, tables, unitZone } from "../../../lib/unit.js";
import { t } from "../../../lib/words.js";
import { field } from "../../../parts/form.js";
import { kindOf } from "../../setup/bus.js";
import { lineFields, lineKeys, traitsOf } from "../../setup/line.js";
import { section } from "./section.js";

const TEXTS = ["bus", "address", "host", "node", "access", "control", "serial", "family", "timezone"];

const busOf = (draft) => tables("bus").get(draft.bus) ?? {};
const hasHost = (draft) => /^(ip-|listen)/.test(kindOf(busOf(draft)));
const hasNode = (draft) => kindOf(busOf(draft)) === "prime";
const toDraft = (table) => ({
  ...Object.fromEntries(
    [...TEXTS, "protocol", "secondary", "baud", "format"].map((key) => [key, String(table[key] ?? "")]),
  ),
  listen_only: table.listen_only,
});

/**
 * @param {string} typed
 * @param {Record<string, any>} bus
 * @param {Record<string, any>} [meter]
 * @returns {unknown} A number or, for a meter that signs on by name, a text with its leading zeros.
 */
export const readAddress = (typed, bus, meter = {}) =>
  traitsOf(meter, bus).isText ? given(typed) : readNumber(typed, t("address"), { isWhole: true });

const toKeys = (draft) => ({
  ...Object.fromEntries(TEXTS.map((key) => [key, given(draft[key]) ?? null])),
  ...lineKeys(draft, busOf(draft)),
  address: readAddress(draft.address, busOf(draft), draft) ?? null,
  ...(!hasHost(draft) && { host: null }),
  ...(!hasNode(draft) && { node: null }),
});

function fields(draft) {
  const accesses = [...tables("access").keys()];
  const link = (edit, text) =>
    h("a.button.small", { href: viewLink("setup", { bus: draft.bus, access: draft.access, edit }) }, text);
  return [
    field(draft, "bus", t("bus"), { options: [...tables("bus").keys()] }),
    field(draft, "address", t("address")),
    hasHost(draft) && field(draft, "host", t("hand.host")),
    hasNode(draft) && field(draft, "node", t("hand.node"), { required: true }),
    field(draft, "access", t("setup.access"), { options: [["", t("auth.none")], ...accesses] }),
    field(draft, "control", t("connection.control"), {
      options: [["", t("connection.sameAccess")], ...accesses],
    }),
    field(draft, "serial", t("connection.serial"), { hint: t("hand.serial.hint") }),
    lineFields(draft, busOf(draft)),
    traitsOf(draft, busOf(draft)).protocol !== "modbus" &&
      field(draft, "family", t("family"), {
        options: [["", t("connection.recognised")], ...config.data.families],
      }),
    field(draft, "timezone", t("timezone"), {
      placeholder: unitZone(),
      suggestions: draft.timezone ? Intl.supportedValuesOf("timeZone") : undefined,
      hint: t("connection.zone.hint"),
    }),
    h(
      "div.wide.actions",
      link("bus", t("connection.editBus")),
      draft.access && link("access", t("connection.editAccess")),
    ),
  ];
}

/** @type {import("../index.js").Tab} */
export const connectionForm = (meter) =>
  section(meter, { title: "meter.connection", toDraft, toKeys, fields });
