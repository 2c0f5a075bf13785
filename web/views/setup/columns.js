// The table in which the user corrects what each column of a list means.

import { h } from "../../lib/dom.js";
import { has, t } from "../../lib/words.js";
import { field } from "../../parts/form.js";
import { USUAL_LABELS, labelName } from "../../parts/labels.js";

const LABEL = "label.";
const KEYS = [
  ...["name", "serial", "address", "bus", "access", "control", "ct_ratio", "vt_ratio", "protected"],
  ...["password", "control_password", "encryption_key", "authentication_key", "master_key"],
  ...["family", "host", "node", "address_width", "timezone"],
  ...["protocol", "secondary", "listen_only", "baud", "format"],
];

/**
 * @param {string} key Of `[meter.NAME]`, or `label.NAME`.
 * @returns {string}
 */
export function keyName(key) {
  if (key.startsWith(LABEL)) return t("column.label", { name: labelName(key.slice(LABEL.length)) });
  return has(`column.${key}`) ? t(`column.${key}`) : key;
}

/**
 * @param {{heading: string, key: string | null}[]} columns As the unit has understood them.
 * @param {Map<string, string>} chosen The user's choices by heading. It is changed in place.
 * @returns {import("../../lib/dom.js").Content}
 */
export function columnChoice(columns, chosen) {
  const choice = (column) => {
    const { heading, key } = column;
    // A column that looks like a secret must be ignored on purpose, so that is another choice than "not used".
    column.shown = chosen.get(heading) ?? key ?? "";
    const keys = [...USUAL_LABELS.map((name) => LABEL + name), ...KEYS, LABEL + heading, key].filter(Boolean);
    const options = [
      ...(column.shown ? [] : [["", t("column.unused")]]),
      ["ignore", t("column.ignore")],
      ...[...new Set(keys)].map((it) => [it, keyName(it)]),
    ];
    const changed = () => chosen.set(heading, column.shown);
    return h("div", { key: heading }, field(column, "shown", heading, { options, changed }));
  };
  return h(
    "fieldset.group",
    h("legend", t("upload.columns")),
    h("div.fields.many", columns.filter(({ heading }) => heading).map(choice)),
  );
}
