// JSON that keeps every digit: a meter's 230.10 has a last zero, and its total may not fit a double.

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
/** No name in the unit may hold a `#`. */
const MARK = "#digits";

/** A number that a double would change. It counts as that double, and prints as it was written. */
export class Exact {
  /** @param {string} digits */
  constructor(digits) {
    this.digits = digits;
  }

  valueOf() {
    return Number(this.digits);
  }

  toString() {
    return this.digits;
  }

  toJSON() {
    return { [MARK]: this.digits };
  }
}

/**
 * @param {unknown} value
 * @returns {boolean}
 */
export const isNumber = (value) => typeof value === "number" || value instanceof Exact;

/**
 * @param {string} text
 * @returns {any}
 */
export function parse(text) {
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    token[0] === '"' || String(Number(token)) === token ? token : `{"${MARK}":"${token}"}`,
  );
  if (marked.length === text.length) return JSON.parse(text);
  return JSON.parse(marked, (_, value) => (value?.[MARK] ? new Exact(value[MARK]) : value));
}

/**
 * @param {unknown} value
 * @param {number} [indent]
 * @returns {string}
 */
export const stringify = (value, indent) =>
  JSON.stringify(value, null, indent).replace(/\{\s*"#digits":\s*"([-+.\deE]+)"\s*\}/g, "$1");
