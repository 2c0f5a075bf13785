// The question that comes before anything that is hard to undo.

import { h, redraw } from "../lib/dom.js";
import { t } from "../lib/words.js";
import { button } from "./basics.js";

let open = null;

/**
 * @param {{title: string, text: import("../lib/dom.js").Content, action: string, isDangerous?: boolean}} question
 * @returns {Promise<boolean>} Whether the user agreed.
 */
export function confirmed(question) {
  dismiss();
  redraw();
  return new Promise((answer) => (open = { ...question, answer }));
}

function end(hasAgreed) {
  const question = open;
  open = null;
  // Closing, unlike removing, hands the focus back to where it was.
  document.querySelector("dialog")?.close();
  question?.answer(hasAgreed);
}

/** Takes back a question that is still open. */
export const dismiss = () => end(false);

/** @returns {import("../lib/dom.js").Content} */
export const dialog = () =>
  open &&
  h(
    "dialog.card",
    {
      role: "alertdialog",
      "aria-labelledby": "question",
      "aria-describedby": "consequence",
      ref: (element) => element.open || element.showModal(),
      oncancel: dismiss,
    },
    h("h2", { id: "question" }, open.title),
    h("div.stack", { id: "consequence" }, typeof open.text === "string" ? h("p", open.text) : open.text),
    h(
      "div.actions",
      button(t("cancel"), { onclick: dismiss, autofocus: true }),
      button(open.action, { kind: open.isDangerous ? "danger" : "primary", onclick: () => end(true) }),
    ),
  );
