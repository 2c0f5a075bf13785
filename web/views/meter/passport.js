// What a meter says of itself, how it is reached, and what is stored of it.

import { configure } from "../../lib/command.js";
import { h } from "../../lib/dom.js";
import { NOTHING, percent, quantity, rounded } from "../../lib/numbers.js";
import { viewLink } from "../../lib/route.js";
import { isTime, when } from "../../lib/time.js";
import { may } from "../../lib/unit.js";
import { nameOf, t, term } from "../../lib/words.js";
import { button, card, empty, facts, failure } from "../../parts/basics.js";
import { confirmed } from "../../parts/dialog.js";
import { attempt } from "../../parts/form.js";
import { table } from "../../parts/table.js";

const FIRST = [
  "manufacturer",
  "model",
  "variant",
  "serial",
  "logical_device_name",
  "manufactured",
  "firmware",
];

const rank = (key) => (FIRST.includes(key) ? FIRST.indexOf(key) : FIRST.length);

function clockError(seconds) {
  if (seconds === null) return NOTHING;
  if (seconds === 0) return t("clock.right");
  return t(seconds > 0 ? "clock.ahead" : "clock.behind", { n: Math.abs(seconds) });
}

function holdings(title, buffers, zone) {
  const time = (it) => when(it, undefined, zone);
  const gaps = ({ gaps }) =>
    gaps.map(({ after, before, cause }) =>
      h("small.doubt", `${term("gap", cause)}: ${time(after)} – ${time(before)}`),
    );
  const rows = Object.entries(buffers).map(([name, held]) => ({ name, ...held }));
  return (
    rows.length > 0 &&
    card(
      title,
      table({
        label: title,
        rows,
        columns: [
          { title: t("name"), kind: "lead", cell: (it) => [h("span.strong", nameOf(it.name)), gaps(it)] },
          { title: "OBIS", kind: "mono extra", cell: (it) => it.obis },
          { title: t("stored.rows"), kind: "number named", cell: (it) => rounded(it.rows) },
          {
            title: t("stored.span"),
            cell: (it) => it.oldest && [...new Set([it.oldest, it.newest].map(time))].join(" – "),
          },
          rows.some((it) => it.completeness !== null) && {
            title: t("completeness"),
            kind: "end number",
            cell: (it) => it.completeness !== null && percent(it.completeness),
          },
        ],
      }),
    )
  );
}

/** @type {import("./index.js").Tab} */
export function passportTab({ name, info, zone }) {
  const removal = {};

  async function remove() {
    const question = {
      title: t("meter.remove.title", { name }),
      text: t("meter.remove.text"),
      action: t("remove"),
      isDangerous: true,
    };
    if (!(await confirmed(question))) return;
    await configure({ meter: { [name]: null } });
    location.hash = viewLink("meters");
  }

  return () => {
    const meter = info.data;
    // Serial numbers and versions are labels, whose digits are not grouped.
    const shown = (value) =>
      isTime(value) ? when(value, "full", zone()) : Number.isInteger(value) ? String(value) : quantity(value);
    const passport = Object.entries(meter.passport)
      .filter(([, value]) => String(value).trim())
      .sort(([a], [b]) => rank(a) - rank(b))
      .map(([key, value]) => [nameOf(key), shown(value)]);
    return [
      h(
        "div.columns.even",
        card(t("meter.passport"), passport.length > 0 ? facts(passport) : empty(t("meter.nothingYet"))),
        card(
          t("meter.connection"),
          facts([
            [t("bus"), h("a.name", { href: viewLink("meters", { bus: meter.bus }) }, meter.bus)],
            [t("address"), meter.sign_on_address || meter.address],
            [t("family"), meter.family ?? NOTHING],
            [t("lastContact"), when(meter.last_contact, "full", zone())],
            [t("meter.clock"), clockError(meter.clock_error)],
            [t("timezone"), zone()],
            meter.cache_address != null && [t("meter.cacheAddress"), meter.cache_address],
            meter.direct_address != null && [t("meter.directAddress"), meter.direct_address],
          ]),
          may("configure") &&
            h(
              "div.foot",
              failure(removal.error),
              button(t("meter.remove"), {
                kind: "risky",
                busy: removal.busy,
                onclick: () => attempt(removal, remove),
              }),
            ),
        ),
      ),
      holdings(t("stored.profiles"), meter.profiles, zone()),
      holdings(t("stored.journals"), meter.journals, zone()),
    ];
  };
}
