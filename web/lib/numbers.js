// Numbers for reading. A meter's value is rewritten as text, so that no digit is lost or made up.

import { language } from "../login/preferences.js";
import { isNumber, stringify } from "./json.js";
import { locale, t, unitName } from "./words.js";

export const NOTHING = "—";
const MARKS = { en: { group: ",", point: "." }, ru: { group: "\u00a0", point: "," } };
/** A meter's display shows these in thousands. */
const ENERGY = ["Wh", "varh", "VAh"];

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
  return (sign && "−") + grouped + (after && marks.point + after);
}

/**
 * @param {string | null | undefined} unit
 * @returns {{shift: number, name: string}} How values in that unit are shown.
 */
export const scaleOf = (unit) =>
  ENERGY.includes(unit) ? { shift: 3, name: unitName(`k${unit}`) } : { shift: 0, name: unitName(unit) };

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
