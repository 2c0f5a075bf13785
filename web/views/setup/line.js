// The fields that say how a meter is spoken to, where that differs from its bus.

import { config } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { checkbox, field } from "../../parts/form.js";
import { SPEEDS, framingOf, kindOf, protocolOf, protocolOptions } from "./bus.js";
import { integer } from "./editor.js";

/**
 * @param {Record<string, any>} draft
 * @param {Record<string, any>} bus
 * @returns {{protocol: string, isDlms: boolean, isText: boolean, talks: boolean}} `isText` is about the address.
 */
export function traitsOf(draft, bus) {
  const protocol = protocolOf(bus, draft.protocol);
  const isDlms = protocol === "dlms";
  const isText = protocol === "energomera" || (isDlms && framingOf(bus) === "mode-c");
  return { protocol, isDlms, isText, talks: isDlms ? draft.listen_only : ["p1", "sml"].includes(protocol) };
}

/**
 * @param {Record<string, any>} draft
 * @param {Record<string, any>} bus
 * @returns {Record<string, unknown>}
 */
export function lineKeys(draft, bus) {
  const { protocol, isDlms } = traitsOf(draft, bus);
  const isSerial = kindOf(bus) === "serial";
  return {
    protocol: draft.protocol || null,
    secondary: (protocol === "mbus" && draft.secondary?.trim()) || null,
    listen_only: (isDlms && draft.listen_only) || null,
    baud: isSerial ? integer(draft.baud) : null,
    format: (isSerial && draft.format?.trim()) || null,
  };
}

/**
 * @param {Record<string, any>} draft
 * @param {Record<string, any>} bus
 * @returns {import("../../lib/dom.js").Content}
 */
export function lineFields(draft, bus) {
  const { protocol, isDlms } = traitsOf(draft, bus);
  const own = (key, suggestions) =>
    kindOf(bus) === "serial" &&
    field(draft, key, t(`column.${key}`), { suggestions, placeholder: t("scan.busSpeed") });
  return [
    field(draft, "protocol", t("column.protocol"), { options: protocolOptions() }),
    protocol === "mbus" && field(draft, "secondary", t("column.secondary")),
    protocol === "modbus" &&
      field(draft, "family", t("family"), {
        required: true,
        options: [["", t("setup.choose")], ...config.data.register_maps],
      }),
    own("baud", SPEEDS),
    own("format", ["8N1", "8E1"]),
    isDlms && checkbox(draft, "listen_only", t("column.listen_only")),
  ];
}
