// What surrounds every view: the navigation, the user's choices, and the warning that the unit is out of reach.

import { connection, request } from "./lib/api.js";
import { h } from "./lib/dom.js";
import { when } from "./lib/time.js";
import { login, now, overview } from "./lib/unit.js";
import { t } from "./lib/words.js";
import { isDark, otherLanguage, switchLanguage, switchTheme } from "./login/preferences.js";
import { button } from "./parts/basics.js";
import { dialog } from "./parts/dialog.js";
import { attempt } from "./parts/form.js";
import { icon } from "./parts/icons.js";

const leaving = {};

const logOut = () =>
  attempt(leaving, async () => {
    await request("POST", "/api/logout");
    location.replace("/login");
  });

function navigation(sections, current) {
  const failing = overview.data?.meters.failing;
  const link = (name) =>
    h(
      "a",
      { key: name, href: `#/${name}`, "aria-current": name === current ? "page" : null },
      icon(name),
      h("span.long", t(`nav.${name}`)),
      h("span.short", t(`nav.${name}.short`)),
      name === "overview" &&
        failing > 0 &&
        h("span.count", { "aria-hidden": true }, failing > 99 ? "99+" : failing),
    );
  return h("nav.sections", { "aria-label": t("nav.label") }, sections.map(link));
}

function choices() {
  const { tag, name } = otherLanguage();
  const { user, role } = login.data ?? {};
  return h(
    "div.choices",
    user && h("span.user", h("strong", user), h("small", t(`role.${role}`))),
    button(tag.toUpperCase(), {
      kind: "quiet bare",
      lang: tag,
      "aria-label": `${name} (${tag.toUpperCase()})`,
      title: name,
      onclick: switchLanguage,
    }),
    button(t(isDark() ? "theme.light" : "theme.dark"), {
      kind: "quiet",
      icon: "theme",
      bare: true,
      onclick: switchTheme,
    }),
    user &&
      button(t("logOut"), { kind: "quiet", icon: "logout", bare: true, busy: leaving.busy, onclick: logOut }),
  );
}

function outage() {
  if (connection.lostAt === null) return null;
  const time = when(now() - (Date.now() - connection.lostAt), "clock");
  return h("p", icon("warn"), overview.data ? t("unreachable.since", { time }) : t("unreachable"));
}

/**
 * @param {string[]} sections The views that this user may open.
 * @param {string} current
 * @param {import("./lib/dom.js").Content} view
 * @returns {import("./lib/dom.js").Content}
 */
export const shell = (sections, current, view) => [
  button(t("nav.skip"), { kind: "skip", onclick: () => document.querySelector("main").focus() }),
  h(
    "header.side",
    h(
      "div.brand",
      h("img", { src: "/login/icon.svg", alt: "", width: 32, height: 32 }),
      h("span", h("strong", "meterhub"), h("small", overview.data?.unit)),
    ),
    navigation(sections, current),
    choices(),
  ),
  h("main", { tabindex: -1 }, h("div.outage", { role: "alert" }, outage()), view),
  dialog(),
];
