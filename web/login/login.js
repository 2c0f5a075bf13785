// The login form. The address's fragment is kept, so that the user comes back to the view that was asked for.

import { language, otherLanguage, switchLanguage } from "./preferences.js";
import * as texts from "./text.js";

const [form, user, password, error, other] = ["form", "#user", "#password", "#error", "#language"].map(
  (selector) => document.querySelector(selector),
);
let refusal = null;
let isBusy = false;

function show() {
  const text = texts[language()];
  document.title = text.title;
  for (const element of document.querySelectorAll("[data-text]")) {
    element.textContent = text[element.dataset.text];
  }
  error.textContent = refusal ? text[refusal.key].replace(/\{(\w+)\}/, (_, name) => refusal[name]) : "";
  other.textContent = otherLanguage().name;
  other.lang = otherLanguage().tag;
}

/** Returns why it failed, or null. */
async function logIn() {
  try {
    const response = await fetch("/api/login", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ user: user.value.trim(), password: password.value }),
    });
    if (response.ok) return null;
    if (response.status === 401) return { key: "wrong" };
    if (response.status === 429) return { key: "slowed", seconds: response.headers.get("Retry-After") ?? 1 };
    return { key: "failed", error: (await response.json()).error };
  } catch {
    return { key: "unreachable" };
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (isBusy) return;
  [isBusy, refusal] = [true, null];
  show();
  refusal = await logIn();
  isBusy = false;
  if (!refusal) return location.replace(`/${location.hash}`);
  show();
  password.focus();
  password.select();
});

other.addEventListener("click", () => {
  switchLanguage();
  show();
});

show();
