// Polling that is gentle on a small box: one request at a time, none from a hidden tab, and fewer if it is slow.

import { ApiError } from "./api.js";
import { redraw } from "./dom.js";

/** The pause is at least this many times as long as the answer took. */
const RESTRAINT = 4;
const LONGEST_RESTRAINT = 30_000;
const RETRY = 3000;

/** @returns {Promise<void>} Settles once the tab is in view. */
export async function whenVisible() {
  while (document.hidden) {
    await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  }
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/**
 * @template T
 * @typedef {object} Live
 * @property {T | undefined} data The latest answer. It stays while later requests fail.
 * @property {ApiError | null} error
 * @property {boolean} isStale `data` answers an earlier question.
 * @property {() => void} refresh Asks again at once, and drops an answer that is on its way.
 */

/**
 * @template T
 * @param {AbortSignal} signal Ends the polling.
 * @param {number | ((data: T) => number)} every Milliseconds between requests, or Infinity.
 * @param {() => Promise<T>} load
 * @param {{isLongPoll?: boolean}} [options] A long poll's slow answer is no sign of a busy unit.
 * @returns {Live<T>}
 */
export function live(signal, every, load, { isLongPoll = false } = {}) {
  let wake = () => {};
  let question = 0;
  const resource = {
    data: undefined,
    error: null,
    isStale: false,
    refresh() {
      question += 1;
      resource.isStale = true;
      wake();
    },
  };

  async function ask() {
    try {
      return { data: await load(), error: null };
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      return resource.isStale && error.status !== 0 ? { data: undefined, error } : { error };
    }
  }

  async function poll() {
    for (await whenVisible(); !signal.aborted; await whenVisible()) {
      const [asked, began] = [question, performance.now()];
      const outcome = await ask();
      if (asked !== question || signal.aborted) continue;
      Object.assign(resource, outcome, { isStale: resource.isStale && !("data" in outcome) });
      redraw();
      const usual = resource.error ? RETRY : typeof every === "function" ? every(resource.data) : every;
      const restraint = isLongPoll ? 0 : (performance.now() - began) * RESTRAINT;
      const pause = Math.max(usual, Math.min(restraint, LONGEST_RESTRAINT));
      await new Promise((resolve) => {
        wake = resolve;
        if (pause < Infinity) setTimeout(resolve, pause);
      });
    }
  }

  poll();
  return resource;
}
