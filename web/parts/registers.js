// The registers that a bill is made of: their names, and their readings in the bill's units.

import { readNumber } from "../lib/entry.js";
import { Exact } from "../lib/json.js";
import { quantity, scaleOf } from "../lib/numbers.js";
import { t, unitName } from "../lib/words.js";

/** A gigacalorie has this many joules, times ten to the power of `GCAL_PLACES`. */
const GCAL_DIGITS = 41_868;
const GCAL_PLACES = 5;
const MEDIA = { 6: "register.heat", 7: "register.gas", 8: "register.coldWater", 9: "register.hotWater" };

/**
 * @param {string} obis
 * @returns {string}
 */
export function registerName(obis) {
  const [medium, channel, kind, , tariff] = obis.split(".").map(Number);
  const rate = tariff === 0 ? t("tariff.total") : t("tariff.number", { number: tariff });
  let name = kind === 2 ? t("register.export", { name: rate.toLowerCase() }) : rate;
  if (medium in MEDIA) name = t(medium === 6 && tariff > 0 ? "register.hotWaterHeat" : MEDIA[medium]);
  return channel > 0 ? t("register.channel", { name, channel }) : name;
}

/**
 * @param {string | null | undefined} unit As the meter counts.
 * @returns {string} The name of the unit that a bill and a replacement act use.
 */
export const billedUnit = (unit) => (unit === "J" ? unitName("Gcal") : scaleOf(unit).name);

/**
 * @param {unknown} value
 * @param {string | null | undefined} unit As the meter counts.
 * @returns {string}
 */
export function billedValue(value, unit) {
  if (unit !== "J") return quantity(value, unit);
  return quantity(Number((value / GCAL_DIGITS / 10 ** GCAL_PLACES).toFixed(6)), "Gcal");
}

/**
 * @param {string | undefined} typed A reading in `billedUnit`.
 * @param {string} label
 * @param {string | null} unit As the meter counts.
 * @returns {Exact | undefined} The reading in that unit.
 */
export function readBilled(typed, label, unit) {
  const isHeat = unit === "J";
  const value = readNumber(typed, label, {
    hasThousandths: true,
    shift: isHeat ? GCAL_PLACES : scaleOf(unit).shift,
  });
  return isHeat && value ? new Exact(String(Math.round(value * GCAL_DIGITS))) : value;
}
