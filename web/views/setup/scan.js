// Scanning a bus, and ticking the meters that were found.

import { carryOut, isPending, resume, send } from "../../lib/command.js";
import { h, redraw } from "../../lib/dom.js";
import { keep, recall } from "../../lib/session.js";
import { tables } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { bar, button, meterName, notice } from "../../parts/basics.js";
import { evidence } from "../../parts/diagnosis.js";
import { attempt, checkbox, field, form, input } from "../../parts/form.js";
import { progress } from "../../parts/outcome.js";
import { table } from "../../parts/table.js";
import { addMeters } from "./add.js";
import { SPEEDS, framingOf, kindOf, protocolOf, protocolOptions, usualOf } from "./bus.js";
import { NAME_RULES } from "./editor.js";

const NOISE_SHOWN = 5;
const USUAL_ADDRESSES = "1-125";

/**
 * @param {Record<string, any>} bus
 * @returns {boolean}
 */
export const canScan = (bus) =>
  ["serial", "tcp", "prime"].includes(kindOf(bus)) &&
  !["p1", "sml"].includes(bus.protocol) &&
  !framingOf(bus).startsWith("mode-");

const addressOf = (found) => found.long_address ?? found.address;
const placeOf = (found) => String(found.node ?? addressOf(found) ?? found.secondary ?? found.serial);
const bare = (eui48) => eui48?.replace(/[:-]/g, "").toLowerCase();

/** The name under which it is configured already. */
function knownAs(found, neighbours) {
  const isSame = ({ bus, node, address, protocol, secondary, serial }) =>
    node
      ? node === found.logical_device_name || bare(node) === bare(found.node)
      : protocolOf(tables("bus").get(bus), protocol) === protocolOf(found) &&
        (secondary || found.secondary
          ? [secondary, serial].includes(found.secondary ?? found.serial)
          : String(address) === placeOf(found));
  return neighbours.find(([, meter]) => isSame(meter))?.[0];
}

/** A meter that is alone on its line may answer to every address. */
function distinct(found) {
  const identity = (it) =>
    it.logical_device_name ? [it.logical_device_name, it.serial, it.node].join("/") : placeOf(it);
  const seen = new Set();
  return found.filter((it) => it.is_meter && !seen.has(identity(it)) && seen.add(identity(it)));
}

const keysOf = (row, { protocol, baud }, bus) => ({
  name: row.name,
  protocol,
  family: row.family,
  baud: row.protocol && baud !== Number(bus.baud ?? usualOf(bus).baud) ? baud : null,
  secondary: addressOf(row) == null ? row.secondary : null,
  address: addressOf(row),
  address_width: row.address_width === 1 ? 1 : null,
  node: row.node,
  serial: row.serial,
});

/** @type {import("./index.js").Step} */
export function scanner(job) {
  const draft = { protocol: "", addresses: USUAL_ADDRESSES, baud: "", login: false, retry: false };
  /** The latest scan: its bus, its command, what it has heard, and for each place the user's name and tick. */
  let scan = null;

  const heard = () => (isPending(scan.command) && scan.command.result?.progress?.found) || scan.heard;

  /** The scan goes on in the unit, so a reloaded page needs only its id, and what the user has entered. */
  const save = () =>
    keep("scan", {
      ...scan,
      command: { id: scan.command.id, state: scan.command.state },
      rows: [...scan.rows],
      adding: {},
      addresses: draft.addresses,
    });

  function ask(fields) {
    const login = draft.login && scan.isDlms ? { login: job.access, retry: draft.retry || undefined } : {};
    scan.command = send({ op: "scan", bus: scan.bus, protocol: scan.protocol, baud: scan.baud, ...login, ...fields });
    save();
  }

  async function gather() {
    const { state, result, error } = await scan.command.ended;
    if (state !== "done" && !scan.isStopped) throw new Error(error);
    const found = state === "done" ? (result ?? []) : [];
    scan.heard = [...(scan.isLast ? distinct(found) : found), ...scan.heard];
  }

  async function finish() {
    await gather();
    const bus = tables("bus").get(scan.bus);
    // Some meters take only an address of one byte, and then must be alone on the line.
    if (
      !scan.isStopped &&
      !scan.isLast &&
      bus &&
      scan.isDlms &&
      framingOf(bus) === "hdlc" &&
      distinct(scan.heard).length === 0
    ) {
      scan.isLast = true;
      ask({ addresses: [0], address_width: 1 });
      await gather();
    }
    scan.isOver = true;
  }

  function start() {
    const bus = tables("bus").get(job.bus);
    const baud = kindOf(bus) === "serial" && draft.baud ? Number(draft.baud) : undefined;
    const chosen = protocolOf(bus, draft.protocol);
    const protocol = chosen === protocolOf(bus) ? undefined : chosen;
    scan = { bus: job.bus, protocol, isDlms: chosen === "dlms", baud, heard: [], rows: new Map(), adding: {} };
    ask({ addresses: draft.addresses || undefined });
    return finish();
  }

  function restore() {
    const saved = recall("scan");
    if (!saved) return;
    scan = { ...saved, rows: new Map(saved.rows) };
    draft.addresses = saved.addresses;
    if (!isPending(saved.command)) return;
    scan.command = resume({ id: saved.command.id, op: "scan" });
    attempt(draft, finish).finally(redraw);
  }

  function stop() {
    Object.assign(scan, { isStopped: true, heard: heard() });
    // It fails only if the scan has ended meanwhile.
    return attempt({}, () => carryOut({ op: "cancel", id: scan.command.id }));
  }

  function rows() {
    const neighbours = [...tables("meter")].filter(([, meter]) => meter.bus === scan.bus);
    return distinct(heard()).map((found) => {
      const place = placeOf(found);
      if (!scan.rows.has(place))
        scan.rows.set(place, {
          ...found,
          name: [scan.bus, scan.protocol, bare(place)].filter(Boolean).join("-"),
          isTicked: found.protocol !== "modbus" || Boolean(found.family),
        });
      return Object.assign(scan.rows.get(place), { known: knownAs(found, neighbours) });
    });
  }

  function list(all, bus) {
    const ticked = all.filter((row) => row.isTicked && !row.known);
    const tick = (row) =>
      row.known ? h("span.mono", placeOf(row)) : checkbox(row, "isTicked", h("span.mono", placeOf(row)));
    const name = (row) =>
      row.known
        ? h("span.muted", `${t("scan.known")} `, meterName(row.known))
        : input(row, "name", {
            ...NAME_RULES,
            disabled: !row.isTicked,
            "aria-label": t("scan.nameAt", { place: placeOf(row) }),
          });
    const identity = (row) => [
      h("span.mono", row.serial ?? row.logical_device_name),
      row.model && h("small", row.model),
      row.note && h("small.doubt", { lang: "en" }, row.note),
    ];
    const columns = [
      { title: t("address"), kind: "lead", cell: tick },
      { title: t("scan.identity"), kind: "end", cell: identity },
      { title: t("name"), kind: "wide", cell: name },
    ];
    return form(
      scan.adding,
      () => addMeters(job, ticked.map((row) => keysOf(row, scan, bus))),
      h("div.wide", table({ label: t("scan.results"), rows: all, key: placeOf, columns })),
      all.some((row) => !row.known) &&
        button(t("scan.add", { n: ticked.length }), {
          kind: "primary",
          busy: scan.adding.busy,
          off: ticked.length === 0,
        }),
    );
  }

  function results(bus) {
    const all = rows();
    const noise = heard().filter((it) => !it.is_meter);
    const verdict =
      all.length > 0
        ? h("p.strong", t("scan.found", { n: all.length }))
        : scan.isOver && notice("warn", t("scan.nothing"));
    return [
      isPending(scan.command) &&
        (progress(scan.command) || h("div.progress", h("span", t("scan.starting")), h("span"), bar(0))),
      h("div.status", { role: "status" }, verdict),
      noise.length > 0 &&
        notice(
          "warn",
          h("p", t("scan.noise")),
          noise.slice(0, NOISE_SHOWN).map((it) => evidence(`${it.address}: ${it.note}`)),
        ),
      all.length > 0 &&
        scan.baud &&
        scan.isDlms &&
        scan.baud !== (bus.baud ?? 9600) &&
        notice("warn", t("scan.otherSpeed", { baud: String(scan.baud) })),
      all.length > 0 && list(all, bus),
    ];
  }

  addEventListener("pagehide", () => scan && save());

  return () => {
    if (!scan) restore();
    const bus = tables("bus").get(job.bus);
    const kind = kindOf(bus);
    const isDlms = protocolOf(bus, draft.protocol) === "dlms";
    // Without addresses, the unit tries those that the protocol has.
    if (isDlms !== (draft.isDlms ?? true)) draft.addresses = isDlms ? USUAL_ADDRESSES : "";
    draft.isDlms = isDlms;
    const mayLogIn = isDlms && job.access;
    const hasFound = scan?.bus === job.bus && distinct(heard()).length > 0;
    return [
      form(
        draft,
        start,
        kind === "prime"
          ? h("p.wide.muted", t("scan.prime"))
          : [
              field(draft, "protocol", t("column.protocol"), { options: protocolOptions() }),
              field(draft, "addresses", t("scan.addresses"), {
                required: isDlms,
                placeholder: isDlms ? null : t("target.any"),
                hint: t("scan.addresses.hint"),
              }),
              kind === "serial" &&
                field(draft, "baud", t("bus.baud"), { options: [["", t("scan.busSpeed")], ...SPEEDS] }),
              mayLogIn && h("div.wide", checkbox(draft, "login", t("scan.login", { access: job.access }))),
              mayLogIn && draft.login && h("div.wide", checkbox(draft, "retry", t("scan.retry"))),
            ],
        button(t("scan.start"), { kind: !hasFound && "primary", icon: "search", busy: draft.busy }),
        draft.busy && button(t("scan.stop"), { off: scan?.isStopped, onclick: stop }),
      ),
      scan?.bus === job.bus && results(bus),
    ];
  };
}
