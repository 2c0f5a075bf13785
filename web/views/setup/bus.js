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

function toDraft(bus = { serial: config.data.ports[0] ?? "" }) {
  const kind = kindOf(bus);
  return { baud: "9600", format: "8N1", ...bus, kind, line: bus[kind] ?? "", framing: framingOf(bus) };
}

function toTable({ kind, line, framing, baud, format, port, timeout }) {
  const [medium, protocol] = kind.split("-");
  return {
    ...{ serial: null, tcp: null, ip: null, prime: null, listen: null },
    [medium]: protocol ?? line.trim(),
    framing: framing === usualFraming(kind) ? null : framing,
    baud: isWire(kind) ? integer(baud) : null,
    format: kind === "serial" && format !== "8N1" ? format : null,
    port: protocol ? integer(port) : null,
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
          placeholder: "4059",
          hint: t("bus.port.hint"),
        }),
    !["ip-udp", "prime"].includes(kind) &&
      field(draft, "framing", t("bus.framing"), { options: FRAMINGS.map((it) => [it, t(`framing.${it}`)]) }),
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
    t(`framing.${framingOf(bus)}`),
    isWire(kind) && t("bus.speed", { baud: String(bus.baud ?? 9600) }),
  ];
  return parts.filter(Boolean).join(" · ");
}

/** @type {import("./index.js").Step} */
export const busStep = (job) => editor(job, "bus", { toDraft, toTable, fields, summary });
