// The time zone, which a unit must have before its first meter.

import { configure } from "../../lib/command.js";
import { t } from "../../lib/words.js";
import { button } from "../../parts/basics.js";
import { field, form } from "../../parts/form.js";

/** @type {import("./index.js").Step} */
export function zoneStep() {
  const draft = { timezone: Intl.DateTimeFormat().resolvedOptions().timeZone };
  const suggestions = Intl.supportedValuesOf("timeZone");
  return () =>
    form(
      draft,
      () => configure({ unit: { timezone: draft.timezone.trim() } }),
      field(draft, "timezone", t("timezone"), {
        suggestions,
        required: true,
        wide: true,
        hint: t("setup.zone.hint"),
      }),
      button(t("setup.zone.save"), { kind: "primary", busy: draft.busy }),
    );
}
