// Importing a list of meters, after a dry run that shows what it would change.

import { request, url } from "../../lib/api.js";
import { learnChange } from "../../lib/command.js";
import { h } from "../../lib/dom.js";
import { size } from "../../lib/numbers.js";
import { t } from "../../lib/words.js";
import { button, facts, failure, spinner } from "../../parts/basics.js";
import { attempt } from "../../parts/form.js";
import { watch } from "./add.js";

const LARGEST = 8 * 1024 * 1024;
const PATIENCE = 180_000;
const NAMES_SHOWN = 12;

const upload = (file, isDryRun) =>
  request("POST", url("/api/import", { file: file.name, dry_run: isDryRun }), {
    body: file,
    patience: PATIENCE,
  });

function line(label, names) {
  const rest = names.length > NAMES_SHOWN ? ` ${t("andMore", { n: names.length - NAMES_SHOWN })}` : "";
  return names.length > 0 && [t(label, { n: names.length }), names.slice(0, NAMES_SHOWN).join(", ") + rest];
}

/** @type {import("./index.js").Step} */
export function uploader(job) {
  const state = { file: null, plan: null };

  async function preview(picker) {
    const [picked] = picker.files;
    Object.assign(state, { file: picked, plan: null });
    if (!picked) return;
    try {
      if (picked.size > LARGEST) throw new Error(t("upload.tooLarge"));
      // A copy, so that what is imported is what was previewed.
      state.file = new File([await picked.arrayBuffer()], picked.name);
    } finally {
      // Or picking the same file again, once it is corrected, would go unnoticed.
      picker.value = "";
    }
    state.plan = await upload(state.file, true);
  }

  async function apply() {
    const { added, updated } = await upload(state.file, false);
    await learnChange();
    Object.assign(state, { file: null, plan: null });
    watch(job, [...added, ...Object.keys(updated)]);
  }

  function plan({ added, updated, unchanged, in_file: inFile, ignored }) {
    const changes = added.length + Object.keys(updated).length;
    return [
      h("p.strong", t(changes > 0 ? "upload.preview" : "upload.noChange")),
      facts([
        line("upload.added", added),
        line(
          "upload.updated",
          Object.entries(updated).map(([name, keys]) => `${name} (${keys.join(", ")})`),
        ),
        line("upload.unchanged", unchanged),
        line("upload.inFile", inFile),
        line("upload.ignored", ignored),
      ]),
      changes > 0 &&
        h(
          "div.actions",
          button(t("upload.apply", { n: changes }), {
            kind: "primary",
            busy: state.busy,
            onclick: () => attempt(state, apply),
          }),
        ),
    ];
  }

  return () => [
    h("p.muted", t("upload.intro")),
    h(
      "pre",
      { tabindex: 0 },
      `name,bus,address,access\nflat-12,${job.bus || "riser-1"},17,${job.access || "reader"}`,
    ),
    h(
      "div.actions",
      h(
        "label.button.picker",
        { class: !state.plan && "primary" },
        state.busy && !state.plan && spinner(),
        t("upload.choose"),
        h("input", {
          type: "file",
          accept: ".csv,.tsv,.txt,.xlsx,.json",
          onchange: ({ target }) => attempt(state, () => preview(target)),
        }),
      ),
      state.file && h("span.muted.name", `${state.file.name} · ${size(state.file.size)}`),
    ),
    failure(state.error),
    h("div.stack.status", { role: "status" }, state.plan && plan(state.plan)),
  ];
}
