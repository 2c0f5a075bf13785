// What every view needs to know: who is logged in, how the unit is, and what it lets the page do.

import { get } from "./api.js";
import { live } from "./live.js";

const forever = new AbortController().signal;
const NONE = {};
const indexes = new WeakMap();
let clockAhead = 0;

export const login = live(forever, Infinity, () => get("/api/login"));

/** @returns {boolean} */
export const isOperator = () => login.data?.role === "operator";

export const overview = live(forever, 5000, async () => {
  const latest = await get("/api/overview");
  clockAhead = Date.parse(latest.time) - Date.now();
  // It is large with many meters, so it is fetched again only when it may have changed.
  const before = overview.data;
  if (before && (before.revision !== latest.revision || before.started !== latest.started)) config.refresh();
  return latest;
});

export const config = live(forever, Infinity, async () => {
  const { role } = login.data ?? (await get("/api/login"));
  return role === "operator" ? get("/api/config") : null;
});

/** @returns {number} The time by the unit's clock, which may differ from the phone's. */
export const now = () => Date.now() + clockAhead;

/** @returns {string} */
export const unitZone = () => overview.data?.timezone ?? "UTC";

/**
 * @param {string} op
 * @returns {boolean} Whether this user can send the operation from the page.
 */
export function may(op) {
  if (!isOperator()) return ["read", "list_meters", "get_tariff"].includes(op);
  return Boolean(config.data) && !config.data.forbidden.includes(op) && !config.data.signed.includes(op);
}

/**
 * @param {string} name Of a meter.
 * @param {string} op
 * @returns {boolean} Whether the meter is known to lack the operation, by its protocol or because it only sends.
 */
export function lacks(name, op) {
  const meter = tables("meter").get(name);
  const own = config.data?.protocols[meter?.protocol ?? tables("bus").get(meter?.bus)?.protocol];
  return own ? !own.includes(op) : Boolean(meter?.listen_only) && op !== "redate";
}

/**
 * @param {"bus" | "access" | "meter" | "balance"} kind
 * @returns {Map<string, Record<string, any>>} The configured tables of that kind, by name.
 */
export function tables(kind) {
  const table = config.data?.config?.[kind] ?? NONE;
  if (!indexes.has(table)) indexes.set(table, new Map(Object.entries(table)));
  return indexes.get(table);
}

/** @returns {string[]} */
export const busNames = () => overview.data?.buses.map((bus) => bus.name) ?? [];
