// What a meter says of itself, how it is reached, and what is stored of it.

import { h } from "../../lib/dom.js";
import { NOTHING, quantity, rounded } from "../../lib/numbers.js";
import { viewLink } from "../../lib/route.js";
import { day, isTime, when } from "../../lib/time.js";
import { may } from "../../lib/unit.js";
import { has, nameOf, t, term } from "../../lib/words.js";
import { card, empty, facts } from "../../parts/basics.js";
import { coverageOf, isSound } from "../../parts/diagnosis.js";
import { labelPairs } from "../../parts/labels.js";
import { table } from "../../parts/table.js";
import { devicesCard } from "./devices.js";
import { removalButton } from "./settings/remove.js";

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

function crossCheck({ agree, disagree, latest_disagreement: latest }) {
  if (agree + disagree === 0) return t("crossCheck.none");
  if (disagree === 0) return t("crossCheck.agree", { n: agree });
  return [
    h("span.doubt", t("crossCheck.disagree", { disagree, n: agree + disagree })),
    h("small", t("crossCheck.latest", { date: day(latest, "date") })),
  ];
}

const checks = (meter) =>
  card(
    t("meter.checks"),
    facts([
      [t("coverage"), [coverageOf(meter.coverage, isSound(meter)), h("small", t("coverage.hint"))]],
      [t("crossCheck"), crossCheck(meter.cross_check)],
    ]),
    h("p.foot.muted", t("crossCheck.hint")),
  );

const record = ({ labels, ratio, protected: isProtected }) =>
  card(
    t("record"),
    facts([
      ...labelPairs(labels),
      [t("record.ratio"), ratio == null ? t("meter.ratioUnknown") : quantity(ratio)],
      [t("record.protected"), t(isProtected ? "yes" : "no")],
    ]),
  );

/** A request that is left out altogether is named as `no REQUEST`. */
function workaround(name) {
  if (has(`workaround.${name}`)) return t(`workaround.${name}`);
  return name.startsWith("no ") ? t("workaround.omitted", { request: name.slice("no ".length) }) : name;
}

const workarounds = (names) =>
  names.length > 0 &&
  card(
    { title: t("workarounds"), kind: "spaced" },
    h("p.muted", t("workarounds.hint")),
    names.map((name) => h("p", workaround(name))),
  );

function holdings(title, buffers, zone, isTrusted) {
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
          rows.some((it) => it.coverage !== null) && {
            title: t("coverage"),
            kind: "end number",
            cell: (it) => it.coverage !== null && coverageOf(it.coverage, isTrusted),
          },
        ],
      }),
    )
  );
}

/** @type {import("./index.js").Tab} */
export function passportTab({ name, info, zone }) {
  const removal = removalButton(name);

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
        h(
          "div.stack",
          card(t("meter.passport"), passport.length > 0 ? facts(passport) : empty(t("meter.nothingYet"))),
          checks(meter),
        ),
        h(
          "div.stack",
          record(meter),
          meter.devices?.length > 1 && devicesCard(meter.devices, zone(), meter.latest),
          card(
            t("meter.connection"),
            facts([
              [t("bus"), h("a.name", { href: viewLink("meters", { bus: meter.bus }) }, meter.bus)],
              [t("address"), meter.sign_on_address || meter.long_address || meter.address],
              [t("family"), meter.family ?? NOTHING],
              [t("lastContact"), when(meter.last_contact, "full", zone())],
              [t("meter.clock"), clockError(meter.clock_error)],
              [t("timezone"), zone()],
              meter.cache_address != null && [t("meter.cacheAddress"), meter.cache_address],
              meter.direct_address != null && [t("meter.directAddress"), meter.direct_address],
            ]),
            may("configure") && h("div.foot", removal()),
          ),
        ),
      ),
      workarounds(meter.workarounds),
      holdings(t("stored.profiles"), meter.profiles, zone(), isSound(meter)),
      holdings(t("stored.journals"), meter.journals, zone(), isSound(meter)),
    ];
  };
}
