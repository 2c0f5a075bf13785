// The form for a bus of any kind.

import { config } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { field } from "../../parts/form.js";
import { editor, integer } from "./editor.js";

const KINDS = ["serial", "tcp", "ip-tcp", "ip-udp", "prime", "listen"];
const EXAMPLES = {
  serial: "/dev/ttyS1",
  tcp: "10.0.0.7:4001",
  prime: "10.0.0.9:4059",
  listen: "0.0.0.0:4061",
};
const FRAMINGS = ["hdlc", "wrapper", "mode-e", "mode-c"];
const USUAL = { mbus: { baud: "2400", format: "8E1" }, p1: { baud: "115200" } };
const FORMATS = ["8N1", "8E1", "8O1", "8N2", "7E1"];

export const SPEEDS = ["300", "1200", "2400", "4800", "9600", "19200", "38400", "57600", "115200"];

/**
 * @param {Record<string, any>} bus
 * @returns {string} One of `KINDS`.
 */
export const kindOf = (bus) => (bus.ip ? `ip-${bus.ip}` : KINDS.find((kind) => kind in bus));

const isWire = (kind) => kind === "serial" || kind === "tcp";
const usualFraming = (kind) => (isWire(kind) ? "hdlc" : "wrapper");

/**
 * @param {Record<string, any>} bus
 * @returns {string}
 */
export const framingOf = (bus) => bus.framing ?? usualFraming(kindOf(bus));

/**
 * @param {Record<string, any>} bus
 * @param {string} [own] A meter's own, which may be empty.
 * @returns {string}
 */
export const protocolOf = (bus, own) => own || (bus.protocol ?? "dlms");

/** @returns {[string, string][]} Each protocol with its name, after the choice to follow the bus. */
export const protocolOptions = () => [
  ["", t("scan.busSpeed")],
  ...["dlms", ...Object.keys(config.data.protocols)].map((it) => [it, t(`framing.${it}`)]),
];

/**
 * @param {Record<string, any>} bus
 * @returns {{baud: string, format: string}} What holds for its protocol unless it says otherwise.
 */
export const usualOf = (bus) => ({ baud: "9600", format: "8N1", ...USUAL[bus.protocol] });

/** The form has one choice for a framing of DLMS and for another protocol. */
const choiceOf = (bus) =>
  protocolOf(bus) === "dlms" || bus.framing === "modbus-tcp" ? framingOf(bus) : bus.protocol;
const protocolIn = (choice) => (FRAMINGS.includes(choice) ? null : choice.replace("-tcp", ""));

function toDraft(bus = { serial: config.data.ports[0] ?? "" }) {
  const kind = kindOf(bus);
  const isRtu = bus.framing === "rtu";
  return { ...usualOf(bus), ...bus, kind, line: bus[kind] ?? "", framing: choiceOf(bus), isRtu };
}

function toTable({ kind, line, framing, baud, format, port, timeout, isRtu }) {
  const [medium, transport] = kind.split("-");
  const protocol = protocolIn(framing);
  const kept = isRtu && framing === "modbus" ? "rtu" : null;
  return {
    ...{ serial: null, tcp: null, ip: null, prime: null, listen: null },
    [medium]: transport ?? line.trim(),
    protocol,
    framing: [usualFraming(kind), protocol].includes(framing) ? kept : framing,
    baud: isWire(kind) ? integer(baud) : null,
    format: kind === "serial" && format !== usualOf({ protocol }).format ? format : null,
    port: transport ? integer(port) : null,
    timeout: timeout?.trim(),
  };
}

function fields(draft) {
  const { kind } = draft;
  const changed = () =>
    Object.assign(draft, {
      framing: usualFraming(draft.kind),
      line: draft.kind === "serial" ? toDraft().line : "",
    });
  const others = isWire(kind) || kind === "ip-tcp" ? [...Object.keys(config.data.protocols), "modbus-tcp"] : [];
  const suggestions = kind === "serial" ? config.data.ports : undefined;
  return [
    field(draft, "kind", t("bus.kind"), { options: KINDS.map((it) => [it, t(`bus.kind.${it}`)]), changed }),
    kind in EXAMPLES
      ? field(draft, "line", t(`bus.line.${kind}`), {
          required: true,
          placeholder: EXAMPLES[kind],
          suggestions,
        })
      : field(draft, "port", t("bus.port"), {
          type: "number",
          min: 1,
          max: 65_535,
          placeholder: protocolIn(draft.framing) === "modbus" ? "502" : "4059",
          hint: t("bus.port.hint"),
        }),
    !["ip-udp", "prime"].includes(kind) &&
      field(draft, "framing", t("bus.framing"), {
        options: [...FRAMINGS, ...others].map((it) => [it, t(`framing.${it}`)]),
        changed: () => protocolIn(draft.framing) && Object.assign(draft, usualOf({ protocol: draft.framing })),
      }),
    isWire(kind) &&
      field(draft, "baud", t("bus.baud"), {
        required: true,
        inputmode: "numeric",
        pattern: "\\d+",
        suggestions: SPEEDS,
      }),
    kind === "serial" &&
      field(draft, "format", t("bus.format"), { options: [...new Set([...FORMATS, draft.format])] }),
    field(draft, "timeout", t("bus.timeout"), { hint: t("bus.timeout.hint") }),
  ];
}

function summary(bus) {
  const kind = kindOf(bus);
  const parts = [
    t(`bus.kind.${kind}`),
    bus[kind],
    t(`framing.${choiceOf(bus)}`),
    isWire(kind) && t("bus.speed", { baud: String(bus.baud ?? usualOf(bus).baud) }),
  ];
  return parts.filter(Boolean).join(" · ");
}

/** @type {import("./index.js").Step} */
export const busStep = (job) => editor(job, "bus", { toDraft, toTable, fields, summary });
