// Addresses within the page: `#/meter/flat-1?tab=events`.

import { url } from "./api.js";

/** @returns {{view: string, name: string, query: Record<string, string>}} */
export function currentRoute() {
  const [, view, name, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/s);
  const route = { view: view || "overview", name, query: Object.fromEntries(new URLSearchParams(query)) };
  try {
    return { ...route, name: decodeURIComponent(name) };
  } catch {
    return route;
  }
}

/**
 * @param {string} view
 * @param {Record<string, unknown>} [query]
 * @returns {string}
 */
export const viewLink = (view, query) => url(`#/${view}`, query);

/**
 * @param {string} name
 * @param {Record<string, unknown>} [query]
 * @returns {string}
 */
export const meterLink = (name, query) => viewLink(`meter/${encodeURIComponent(name)}`, query);

/**
 * Puts a view's filters into the address, so that Back and Reload return to them.
 * @param {Record<string, unknown>} query
 */
export function remember(query) {
  history.replaceState(null, "", url(location.hash.split("?")[0], query));
}
