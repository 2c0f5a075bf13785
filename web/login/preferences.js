// The language and the theme: the browser's, unless the user has chosen.

const systemDark = matchMedia("(prefers-color-scheme: dark)");
/** Holds the choices where the browser refuses storage. */
const chosen = new Map();

function recall(name) {
  try {
    return chosen.get(name) ?? localStorage.getItem(`meterhub.${name}`);
  } catch {
    return null;
  }
}

function choose(name, value) {
  chosen.set(name, value);
  try {
    localStorage.setItem(`meterhub.${name}`, value);
  } catch {
    // The choice then lasts until the page is left.
  }
  apply();
}

function apply() {
  const spoken = [recall("language"), ...navigator.languages].map((tag) => tag?.slice(0, 2));
  document.documentElement.lang = spoken.find((tag) => tag === "en" || tag === "ru") ?? "en";
  document.documentElement.dataset.theme = recall("theme") ?? (systemDark.matches ? "dark" : "light");
}

/** @returns {"en" | "ru"} */
export const language = () => (document.documentElement.lang === "ru" ? "ru" : "en");

/** @returns {{tag: string, name: string}} The language that is not in use, named in itself. */
export const otherLanguage = () =>
  language() === "ru" ? { tag: "en", name: "English" } : { tag: "ru", name: "Русский" };

/** @returns {boolean} */
export const isDark = () => document.documentElement.dataset.theme === "dark";

/** @returns {void} */
export const switchLanguage = () => choose("language", otherLanguage().tag);

/** @returns {void} */
export const switchTheme = () => choose("theme", isDark() ? "light" : "dark");

systemDark.addEventListener("change", apply);
apply();
