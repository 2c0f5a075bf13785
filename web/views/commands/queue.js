// The commands that have not ended, whoever sent them.

import { get } from "../../lib/api.js";
import { carryOut } from "../../lib/command.js";
import { h } from "../../lib/dom.js";
import { live } from "../../lib/live.js";
import { ago } from "../../lib/time.js";
import { may } from "../../lib/unit.js";
import { t, term } from "../../lib/words.js";
import { button, card, empty, failure, loaded } from "../../parts/basics.js";
import { confirmed } from "../../parts/dialog.js";
import { attempt } from "../../parts/form.js";
import { commandBadge, progress } from "../../parts/outcome.js";

const MOST_SHOWN = 50;

/** @type {import("./index.js").Tab} */
export function queue(signal) {
  const waiting = live(signal, 2000, () => get("/api/commands", signal));
  const cancelling = {};

  async function cancel({ id, op }) {
    const question = {
      title: t("queue.cancel.title", { op: term("op", op) }),
      text: t("queue.cancel.text"),
      action: t("queue.cancel"),
      isDangerous: true,
    };
    if (!(await confirmed(question))) return;
    await carryOut({ op: "cancel", id });
    waiting.refresh();
  }

  const entry = (command) =>
    h(
      "li",
      { key: command.id },
      h(
        "div.title",
        h("span.pair", h("span.strong", term("op", command.op)), commandBadge(command)),
        may("cancel") &&
          button(t("queue.cancel"), {
            kind: "small",
            onclick: () => attempt(cancelling, () => cancel(command)),
          }),
      ),
      h("small.name", [command.id, command.origin, ago(command.received)].join(" · ")),
      progress(command),
    );

  const list = ({ commands, total }) => [
    commands.length === 0 ? empty(t("queue.empty")) : h("ul.queue", commands.slice(0, MOST_SHOWN).map(entry)),
    total > MOST_SHOWN && h("p.foot.muted", t("andMore", { n: total - MOST_SHOWN })),
  ];
  return () => card(t("commands.queue"), failure(cancelling.error), loaded(waiting, list));
}
