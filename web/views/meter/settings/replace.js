// The form for a replacement act: the new device, and the last and first readings.

import { reconfigure } from "../../../lib/command.js";
import { h } from "../../../lib/dom.js";
import { given } from "../../../lib/entry.js";
import { quantity } from "../../../lib/numbers.js";
import { inUtc, when } from "../../../lib/time.js";
import { tables } from "../../../lib/unit.js";
import { t } from "../../../lib/words.js";
import { button, card, facts, notice } from "../../../parts/basics.js";
import { confirmed } from "../../../parts/dialog.js";
import { checkbox, field, form } from "../../../parts/form.js";
import { billedUnit, billedValue, readBilled, registerName } from "../../../parts/registers.js";
import { readAddress } from "./connection.js";
import { RATIOS, ratioFields, readRatio } from "./ratios.js";

const SIDES = ["final", "initial"];
/** A meter is billed by the first of these that it has: imported energy, absolute energy, or heat, water and gas. */
const BILLED = [
  /^1\.\d+\.1\.8\.[0-8]\.255$/,
  /^1\.\d+\.15\.8\.[0-8]\.255$/,
  /^(6\.\d+\.1\.8\.[01]|[689]\.\d+\.1\.0\.0|7\.\d+\.3\.[01]\.0)\.255$/,
];
const USUAL_REGISTERS = [0, 1, 2, 3].map((tariff) => ({ obis: `1.0.1.8.${tariff}.255`, unit: "Wh" }));

/** The registers that the meter is billed by, as far as it has been read. */
function registersOf(latest) {
  const found = BILLED.map((pattern) => latest.filter(({ obis }) => pattern.test(obis))).find(
    (it) => it.length > 0,
  );
  const distinct = new Map((found ?? USUAL_REGISTERS).map((it) => [it.obis, it]));
  return [...distinct.values()].sort((a, b) => a.obis.localeCompare(b.obis));
}

const SWITCHES = ["transformers", "force"];

const labelOf = ({ obis, unit }) => `${registerName(obis)}, ${billedUnit(unit)}`;

function readingsOf(typed, side, registers) {
  const read = (register) =>
    readBilled(typed[register.obis], `${t(`replace.${side}`)}, ${labelOf(register)}`, register.unit);
  const pairs = registers.map((register) => [register.obis, read(register)]).filter(([, value]) => value);
  return pairs.length > 0 ? Object.fromEntries(pairs) : undefined;
}

function summary(body, registers, zone) {
  const readings = (side) =>
    registers
      .filter(({ obis }) => body[side]?.[obis])
      .map(({ obis, unit }) => h("div", `${registerName(obis)}: ${billedValue(body[side][obis], unit)}`));
  return facts([
    [t("replace.serial"), body.serial],
    body.at && [t("replace.at"), when(body.at, "long", zone)],
    body.address && [t("replace.address"), String(body.address)],
    ...RATIOS.map((key) => body[key] && [t(`record.${key}`), quantity(body[key])]),
    ...SWITCHES.map((key) => body[key] && [t(`replace.${key}`), t("yes")]),
    ...SIDES.map((side) => body[side] && [t(`replace.${side}`), readings(side)]),
  ]);
}

/** @type {import("../index.js").Tab} */
export function replaceForm({ name, info, zone }) {
  const blank = () => ({
    serial: "",
    at: "",
    address: "",
    ct_ratio: "",
    vt_ratio: "",
    transformers: false,
    force: false,
    final: {},
    initial: {},
  });
  // If another device answers already, the act is for that device.
  const draft = { ...blank(), serial: info.data.problem?.cause === "replaced" ? info.data.serial : "" };
  let recorded = null;

  async function replace() {
    recorded = null;
    const registers = registersOf(info.data.latest);
    const body = {
      op: "replace_meter",
      meter: name,
      serial: draft.serial.trim(),
      at: given(draft.at) && inUtc(draft.at, zone()),
      address: readAddress(draft.address, tables("bus").get(info.data.bus), info.data),
      ...Object.fromEntries(RATIOS.map((key) => [key, readRatio(draft, key)])),
      ...Object.fromEntries(SWITCHES.map((key) => [key, draft[key] || undefined])),
      ...Object.fromEntries(SIDES.map((side) => [side, readingsOf(draft[side], side, registers)])),
    };
    const question = { title: t("replace.title", { name }), text: summary(body, registers, zone()) };
    if (!(await confirmed({ ...question, action: t("replace.confirm") }))) return;
    recorded = await reconfigure(body);
    Object.assign(draft, blank());
    info.refresh();
  }

  const side = (it) =>
    h(
      "fieldset.wide.group",
      h("legend", t(`replace.${it}.title`)),
      h(
        "div.fields.halves",
        registersOf(info.data.latest).map((register) =>
          field(draft[it], register.obis, labelOf(register), { inputmode: "decimal" }),
        ),
      ),
    );

  return () =>
    card(
      { title: t("replace"), kind: "spaced" },
      h("p.muted", t("replace.intro")),
      form(
        draft,
        replace,
        [
          field(draft, "serial", t("replace.serial"), { required: true }),
          field(draft, "at", t("replace.at"), {
            type: "datetime-local",
            hint: t("replace.at.hint", { zone: zone() }),
          }),
          SIDES.map(side),
          ratioFields(draft, t("replace.ratio.hint")),
          field(draft, "address", t("replace.address"), { hint: t("replace.address.hint") }),
          SWITCHES.map((key) => h("div.wide", checkbox(draft, key, t(`replace.${key}`)))),
        ],
        button(t("replace.confirm"), { kind: "primary", busy: draft.busy }),
      ),
      h(
        "div.status",
        { role: "status" },
        recorded &&
          notice(
            "good",
            t("replace.done", { serial: recorded.serial, time: when(recorded.at, "long", zone()) }),
          ),
      ),
    );
}
