// The question before a relay is switched, wherever on the page that is asked for.

import { expiresIn } from "../lib/command.js";
import { h } from "../lib/dom.js";
import { t } from "../lib/words.js";
import { confirmed } from "./dialog.js";

/** Whoever switches a relay from the page is standing by, and must not be surprised later. */
export const RELAY_MINUTES = 2;

/**
 * @param {{op: string, meter?: string, bus?: string}} command A `disconnect` or `reconnect`.
 * @param {(string | null | undefined)[]} [marks] What else tells the user that it is the right meter.
 * @returns {Promise<Record<string, unknown> | null>} The command with its `expires`, or null if the user declined.
 */
export async function confirmRelay(command, marks = []) {
  const { op, meter, bus } = command;
  const hasAgreed = await confirmed({
    title: meter ? t(`relay.${op}.meter`, { meter }) : t(`relay.${op}.bus`, { bus }),
    text: [
      marks.some(Boolean) && h("p.muted", marks.filter(Boolean).join(" · ")),
      h("p", t(`relay.${op}.text`)),
      h("p", t("relay.expires", { n: RELAY_MINUTES })),
    ],
    action: t(`op.${op}`),
    isDangerous: op === "disconnect",
  });
  return hasAgreed ? { ...command, expires: expiresIn(RELAY_MINUTES) } : null;
}
