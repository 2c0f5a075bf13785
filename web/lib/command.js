// Sending a command, and following it to its end.

import { get, request, url } from "./api.js";
import { redraw } from "./dom.js";
import { sleep, whenVisible } from "./live.js";
import { config, now, overview } from "./unit.js";
import { t } from "./words.js";

/**
 * @typedef {object} Command It changes as the unit reports.
 * @property {string} id
 * @property {string} op
 * @property {string} state `sending`, or one of the queue's.
 * @property {any} result
 * @property {string | null} error
 * @property {Promise<Command>} ended
 */

/**
 * @param {{state: string} | null | undefined} command
 * @returns {boolean}
 */
export const isPending = (command) => ["sending", "queued", "running"].includes(command?.state);

/**
 * @param {number} minutes
 * @returns {string} A value for `expires`.
 */
export const expiresIn = (minutes) => new Date(now() + minutes * 60_000).toISOString();

function newId() {
  const bytes = [...crypto.getRandomValues(new Uint8Array(6))];
  return `page-${bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

async function follow(command, body) {
  const address = url(`/api/commands/${command.id}`, { wait: 1 });
  const note = ({ state, result = null, error = null }) => {
    Object.assign(command, { state, result, error });
    redraw();
  };
  try {
    note(await request("PUT", address, { body }));
  } catch (error) {
    // Without an answer it may have arrived or not. It is asked for, and never sent twice.
    if (error.status !== 0) note({ state: "rejected", error: error.message });
  }
  while (isPending(command)) {
    await sleep(250);
    await whenVisible();
    try {
      note(await get(address));
    } catch (error) {
      if (error.status === 404) note({ state: "rejected", error: t("command.lost") });
      else await sleep(3000);
    }
  }
  return command;
}

/**
 * @param {Record<string, unknown>} body An operation.
 * @returns {Command}
 */
export function send(body) {
  const command = { id: newId(), op: body.op, state: "sending", result: null, error: null };
  command.ended = follow(command, body);
  return command;
}

/**
 * @param {Record<string, unknown>} body
 * @returns {Promise<any>} The result, or else an error with the unit's words.
 */
export async function carryOut(body) {
  const { state, result, error } = await send(body).ended;
  if (state !== "done") throw new Error(error);
  return result;
}

/** Waits until the page knows the configuration that is now in force. */
export async function learnChange() {
  config.data = await get("/api/config");
  overview.refresh();
}

/**
 * Changes the configuration, unless someone else has since the page last saw it.
 * @param {Record<string, unknown>} patch
 */
export async function configure(patch) {
  try {
    await carryOut({ op: "configure", patch, if_revision: config.data.revision });
  } finally {
    await learnChange();
  }
}
