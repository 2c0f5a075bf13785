// Tables, which on a phone fold each row into a few lines, and paging.

import { h } from "../lib/dom.js";
import { t } from "../lib/words.js";
import { button } from "./basics.js";
import { icon } from "./icons.js";

/**
 * @typedef {import("../lib/dom.js").Content} Content
 *
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: any) => Content} cell
 * @property {string} [kind] On a phone `lead` and `end` share the first line, `wide` takes its own, `extra` is
 *   left out, and `named` is shown with its title. `number` is set to the right.
 * @property {string} [sort] The key by which a click on the title sorts.
 */

function header({ title, kind, sort }, order) {
  const isSorted = Boolean(sort) && order.sort === sort;
  const direction = order?.reverse ? "descending" : "ascending";
  const sorter = () =>
    h(
      "button",
      { type: "button", onclick: () => order.choose(sort) },
      title,
      isSorted && icon(order.reverse ? "down" : "up"),
    );
  return h(
    "th",
    { scope: "col", class: kind, "aria-sort": isSorted ? direction : null },
    sort ? sorter() : title,
  );
}

/**
 * @template T
 * @param {{label: string, columns: (Column | false)[], rows: T[], key?: (row: T) => unknown,
 *   order?: {sort: string, reverse: boolean, choose: (sort: string) => void}}} table
 * @returns {Content}
 */
export function table({ label, columns, rows, key, order }) {
  const shown = columns.filter(Boolean);
  const cells = (row) =>
    shown.map(({ title, kind, cell }) => h("td", { class: kind, "data-title": title }, [cell(row)]));
  return h(
    "table.table",
    { "aria-label": label },
    h(
      "thead",
      h(
        "tr",
        shown.map((column) => header(column, order)),
      ),
    ),
    h(
      "tbody",
      rows.map((row) => h("tr", { key: key?.(row) }, cells(row))),
    ),
  );
}

/**
 * @param {{offset: number, limit: number, total: number}} page
 * @param {(offset: number) => void} go
 * @returns {Content}
 */
export function pager({ offset, limit, total }, go) {
  const last = Math.min(total, offset + limit);
  return h(
    "div.pager",
    h("span.muted", { role: "status" }, t("page.range", { first: offset + 1, last, total })),
    total > limit && [
      button(t("page.previous"), {
        icon: "left",
        bare: true,
        off: offset === 0,
        onclick: () => go(Math.max(0, offset - limit)),
      }),
      button(t("page.next"), {
        icon: "right",
        bare: true,
        off: last === total,
        onclick: () => go(offset + limit),
      }),
    ],
  );
}

/**
 * Paging through a journal, whose pages are known by cursors.
 * @param {unknown[]} trail The cursors that have led to this page. It is changed in place.
 * @param {unknown} next The cursor of the older page, if there is one.
 * @param {import("../lib/live.js").Live<unknown>} resource Asks for the page at the trail's end.
 * @returns {Content}
 */
export function journalPager(trail, next, resource) {
  const step = (move) => () => {
    if (resource.isStale) return;
    move();
    resource.refresh();
  };
  return (
    (trail.length > 0 || next != null) &&
    h(
      "div.pager",
      button(t("page.newer"), { icon: "left", off: trail.length === 0, onclick: step(() => trail.pop()) }),
      button(t("page.older"), {
        icon: "right",
        kind: "trailing",
        off: next == null,
        onclick: step(() => trail.push(next)),
      }),
    )
  );
}
