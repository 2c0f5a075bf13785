// Adding one meter, with the fields that its kind of bus needs.

import { tables } from "../../lib/unit.js";
import { t } from "../../lib/words.js";
import { button } from "../../parts/basics.js";
import { checkbox, field, form } from "../../parts/form.js";
import { addMeters } from "./add.js";
import { framingOf, kindOf } from "./bus.js";
import { NAME_RULES, integer } from "./editor.js";
import { lineFields, lineKeys, traitsOf } from "./line.js";

/** @type {import("./index.js").Step} */
export function byHand(job) {
  const blank = { name: "", address: "", host: "", node: "", serial: "", password: "", secondary: "" };
  const draft = { ...blank };

  return () => {
    const bus = tables("bus").get(job.bus);
    const [kind, framing] = [kindOf(bus), framingOf(bus)];
    const { protocol, isDlms, isText, talks } = traitsOf(draft, bus);
    const isReadout = isDlms && isText;
    const hasPassword = !isReadout && !talks && !["modbus", "mbus", "mercury-200"].includes(protocol);
    const needsAddress = isDlms && framing === "hdlc";
    const hasHost = kind.startsWith("ip-") || kind === "listen";

    async function add() {
      const meter = {
        name: draft.name,
        ...lineKeys(draft, bus),
        family: protocol === "modbus" ? draft.family : null,
        address: talks ? null : isText ? draft.address.trim() : integer(draft.address),
        host: hasHost ? draft.host.trim() : null,
        node: kind === "prime" ? draft.node.trim() : null,
        serial: draft.serial.trim(),
        password: hasPassword ? draft.password : null,
        // A plain readout needs no password, and one that is wrong could lock the meter.
        ...(isReadout && !draft.isSecured && { access: null }),
      };
      await addMeters(job, [meter]);
      Object.assign(draft, blank, { isSecured: false });
    }

    const number = isText ? {} : { type: "number", min: 0, max: isDlms ? 65_535 : null };
    return form(
      draft,
      add,
      [
        field(draft, "name", t("hand.name"), { ...NAME_RULES, hint: t("setup.name.hint") }),
        hasHost &&
          field(draft, "host", t("hand.host"), { required: kind !== "listen", placeholder: "10.0.0.8" }),
        kind === "prime" && field(draft, "node", t("hand.node"), { required: true }),
        !talks &&
          field(draft, "address", t("address"), {
            ...number,
            required: needsAddress,
            hint: isDlms && !needsAddress ? t("optional") : null,
          }),
        field(draft, "serial", t("serial"), { hint: t("hand.serial.hint") }),
        isReadout && job.access && checkbox(draft, "isSecured", t("hand.secured", { access: job.access })),
        hasPassword &&
          field(draft, "password", t("hand.password"), {
            type: "password",
            autocomplete: "new-password",
            hint: isDlms ? t("hand.password.hint") : null,
          }),
        lineFields(draft, bus),
      ],
      button(t("hand.add"), { kind: "primary", busy: draft.busy }),
    );
  };
}
