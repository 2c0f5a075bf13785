// The page's words in the user's language, and words for the names that meters and the unit use.

import { language } from "../login/preferences.js";
import en from "../text/en.js";
import enNames from "../text/en-names.js";
import ru from "../text/ru.js";
import ruNames from "../text/ru-names.js";

const TEXTS = { en, ru };
const NAMES = { en: enNames, ru: ruNames };
const LOCALES = { en: "en-GB", ru: "ru-RU" };
const PLURALS = { en: new Intl.PluralRules("en"), ru: new Intl.PluralRules("ru") };

/** @returns {string} */
export const locale = () => LOCALES[language()];

/**
 * @param {string} key
 * @returns {boolean}
 */
export const has = (key) => Object.hasOwn(TEXTS[language()], key);

/**
 * @param {string} key
 * @param {Record<string, unknown>} [values] They fill the `{places}`, and `n` chooses the plural form.
 * @returns {string}
 */
export function t(key, values = {}) {
  if (!has(key)) throw new Error(`no text for ${key}`);
  const entry = TEXTS[language()][key];
  const text = typeof entry === "string" ? entry : entry[PLURALS[language()].select(values.n)];
  return text.replace(/\{(\w+)\}/g, (_, name) =>
    typeof values[name] === "number" ? values[name].toLocaleString(locale()) : String(values[name]),
  );
}

/**
 * @param {string} name Such as `phase_a_voltage_lost`.
 * @param {"en" | "ru"} [tongue]
 * @returns {string | undefined} Its entry in that language's vocabulary, or what the rules make of its parts.
 */
export function lookUp(name, tongue = language()) {
  const { words, rules } = NAMES[tongue];
  if (Object.hasOwn(words, name)) return words[name];
  const general = name.replace(/\d+/, "#");
  if (Object.hasOwn(words, general)) return words[general].replace("#", name.match(/\d+/)?.[0]);
  for (const [pattern, compose] of rules) {
    const parts = name.match(pattern)?.groups;
    const stem = parts && lookUp(parts.stem, tongue);
    if (stem) return compose(stem, parts);
  }
  return NAMES[tongue].otherwise?.(name);
}

/**
 * @param {string} name Of a register, event, alarm, profile or the like.
 * @returns {string} In words; in English if a user's family file has brought a name of its own.
 */
export function nameOf(name) {
  const words = lookUp(name) ?? lookUp(name, "en");
  return words.charAt(0).toUpperCase() + words.slice(1);
}

/**
 * @param {string} kind The first part of a key, such as "op".
 * @param {string} name What the unit has sent, which a later release may add to.
 * @returns {string}
 */
export const term = (kind, name) => (has(`${kind}.${name}`) ? t(`${kind}.${name}`) : nameOf(name));

/**
 * @param {string | null | undefined} unit
 * @returns {string}
 */
export function unitName(unit) {
  const { units } = NAMES[language()];
  return Object.hasOwn(units, unit) ? units[unit] : (unit ?? "");
}
