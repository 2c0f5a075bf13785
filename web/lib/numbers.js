// Numbers for reading. A meter's value is rewritten as text, so that no digit is lost or made up.

import { language } from "../login/preferences.js";
import { isNumber, stringify } from "./json.js";
import { locale, t, unitName } from "./words.js";

export const NOTHING = "—";
const MARKS = { en: { group: ",", point: "." }, ru: { group: "\u00a0", point: "," } };
/** Units that a meter's display shows with a prefix, and the places by which that moves the point. */
const PREFIXED = new Map([
  ["Wh", ["k", 3]],
  ["varh", ["k", 3]],
  ["VAh", ["k", 3]],
  ["J", ["G", 9]],
  ["J/h", ["M", 6]],
]);

/**
 * @param {unknown} value A number.
 * @param {number} [shift] Places by which the point moves to the left.
 * @returns {string}
 */
export function digits(value, shift = 0) {
  const [, sign, whole, fraction = "", exponent = 0] = String(value).match(
    /^(-?)(\d+)(?:\.(\d+))?(?:e(.+))?$/i,
  );
  const point = whole.length + Number(exponent) - shift;
  const all = "0".repeat(Math.max(0, 1 - point)) + (whole + fraction).padEnd(point, "0");
  const [before, after] = [all.slice(0, Math.max(point, 1)), all.slice(Math.max(point, 1))];
  const marks = MARKS[language()];
  const grouped = before.replace(/^0+(?=\d)/, "").replace(/\B(?=(\d{3})+$)/g, marks.group);
  // Heat comes in joules, padded with zeros that the meter has not measured.
  const decimals = shift > 3 && !fraction ? after.replace(/^(.{3,}?)0+$/, "$1") : after;
  return (sign && "−") + grouped + (decimals && marks.point + decimals);
}

/**
 * @param {string | null | undefined} unit
 * @returns {{shift: number, name: string}} How values in that unit are shown.
 */
export function scaleOf(unit) {
  const [prefix, shift] = PREFIXED.get(unit) ?? [];
  return prefix ? { shift, name: unitName(prefix + unit) } : { shift: 0, name: unitName(unit) };
}

/**
 * @param {unknown} value Anything that a meter may hold.
 * @param {string | null} [unit]
 * @param {{shift: number, name: string}} [scale]
 * @returns {string}
 */
export function quantity(value, unit, scale = scaleOf(unit)) {
  if (value == null) return NOTHING;
  if (isNumber(value)) return digits(value, scale.shift) + (scale.name && `\u00a0${scale.name}`);
  if (typeof value === "boolean") return t(value ? "yes" : "no");
  return typeof value === "string" ? value : stringify(value);
}

/**
 * @param {number} value
 * @param {number} [decimals] At most.
 * @returns {string}
 */
export const rounded = (value, decimals = 0) =>
  Number(value).toLocaleString(locale(), { maximumFractionDigits: decimals }).replace("-", "−");

/**
 * @param {number | null | undefined} share From 0 to 1.
 * @returns {string} Rounded down, so that only what is whole reads 100%.
 */
export const percent = (share) =>
  share == null ? NOTHING : t("percent", { value: rounded(Math.floor(share * 1000 + 1e-9) / 10, 1) });

/**
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${rounded(bytes / 1000 ** power, 1)}\u00a0${unitName(["B", "kB", "MB", "GB"][power])}`;
}
