// The form that sends a command or an upgrade, beside what came of it and what is under way.

import { isPending, send } from "../../lib/command.js";
import { focusSoon, h } from "../../lib/dom.js";
import { given, readNumber } from "../../lib/entry.js";
import { inUtc } from "../../lib/time.js";
import { config, lacks, may, unitZone } from "../../lib/unit.js";
import { has, t, term } from "../../lib/words.js";
import { button, card, loaded, notice } from "../../parts/basics.js";
import { field, form } from "../../parts/form.js";
import { progress, remark, resultOf } from "../../parts/outcome.js";
import { commandBadge } from "../../parts/standing.js";
import { approved } from "./approval.js";
import { COMMANDS, UPGRADES } from "./operations.js";
import { queue } from "./queue.js";
import { selectorOf, targetFields } from "./target.js";

const DRY_RUN = "dry-run";
const NO_TERMS = { notBefore: "", reason: "", maxFailures: "" };

const termFields = (draft) => [
  field(draft, "reason", t("send.reason"), { maxlength: 500, wide: true, hint: t("send.reason.hint") }),
  field(draft, "notBefore", t("send.notBefore"), {
    type: "datetime-local",
    hint: t("send.notBefore.hint", { zone: unitZone() }),
  }),
  draft.target &&
    field(draft, "maxFailures", t("send.maxFailures"), {
      inputmode: "numeric",
      hint: t("send.maxFailures.hint"),
    }),
];

const termsOf = ({ target, notBefore, reason, maxFailures }) => ({
  not_before: given(notBefore) && inUtc(notBefore),
  reason: given(reason),
  max_failures: target ? readNumber(maxFailures, t("send.maxFailures"), { isWhole: true }) : undefined,
});

const answer = (command) =>
  h(
    "div",
    { id: "answer", tabindex: -1 },
    card(
      {
        title: t("send.result"),
        tools: h("span", { role: "status" }, commandBadge(command)),
        kind: "spaced",
      },
      h("p.muted", `${term("op", command.op)} · ${command.id}`),
      progress(command),
      remark(command),
      resultOf(command),
    ),
  );

/** The draft and the last command outlive the tab. */
function sender(title, operations) {
  const draft = { op: "", target: "", meter: "", ...NO_TERMS };
  let last = null;

  const hasTerms = ({ isForMeters, isHarmless }) => isForMeters && !isHarmless;

  async function submit(pressed) {
    const operation = operations[draft.op];
    const own = { ...operation.body?.(draft), ...(hasTerms(operation) && termsOf(draft)) };
    const whole = { op: draft.op, ...(operation.isForMeters && (await selectorOf(draft))), ...own };
    const trial = { ...whole, dry_run: true, not_before: undefined };
    const body = pressed === DRY_RUN ? trial : await approved(whole, operation);
    if (!body) return;
    last = send(body);
    // On a phone, the answer is below a long form.
    focusSoon("#answer");
  }

  function fields() {
    const offered = Object.keys(operations).filter((op) => op === "json" || may(op));
    if (offered.length === 0) return notice("info", t("send.forbidden"));
    if (!offered.includes(draft.op)) [draft.op] = offered;
    const operation = operations[draft.op];
    // The chosen operation stays, so that no other is sent in its place.
    const isLacking = (op) => operations[op].isForMeters && !draft.target && lacks(draft.meter.trim(), op);
    const hint = has(`op.${draft.op}.text`) ? t(`op.${draft.op}.text`) : null;
    return form(
      draft,
      submit,
      [
        field(draft, "op", t("send.operation"), {
          options: offered.filter((op) => op === draft.op || !isLacking(op)).map((op) => [op, t(`op.${op}`)]),
          wide: true,
          hint,
          changed: () => Object.assign(draft, NO_TERMS, { error: null }),
        }),
        operation.isForMeters && targetFields(draft),
        isLacking(draft.op) ? h("p.wide", t("send.lacking")) : operation.fields?.(draft),
        hasTerms(operation) && termFields(draft),
      ],
      button(t("send"), {
        kind: "primary",
        busy: draft.busy || last?.state === "sending",
        off: isLacking(draft.op),
      }),
      hasTerms(operation) && draft.target && button(t("send.dryRun"), { value: DRY_RUN, off: draft.busy }),
    );
  }

  return (signal, { op, bus = "", target = bus, meter = "" }) => {
    // A link from a diagnosis fills the form in, and sends nothing.
    if (Object.hasOwn(operations, op))
      Object.assign(draft, NO_TERMS, { op, target, meter, from: "", error: null });
    const underWay = queue(signal);
    if (!isPending(last)) last = null;
    return () =>
      h(
        "div.columns.even",
        card(t(title), loaded(config, fields)),
        h("div.stack", last && answer(last), underWay()),
      );
  };
}

/** @type {import("./index.js").Tab} */
export const sendTab = sender("send.title", COMMANDS);

/** @type {import("./index.js").Tab} */
export const upgradeTab = sender("upgrade.title", UPGRADES);
