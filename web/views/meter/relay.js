// A meter's relay.

import { isPending, send } from "../../lib/command.js";
import { h } from "../../lib/dom.js";
import { ago } from "../../lib/time.js";
import { may } from "../../lib/unit.js";
import { t, term } from "../../lib/words.js";
import { badge, button, card, notice } from "../../parts/basics.js";
import { evidence } from "../../parts/diagnosis.js";
import { confirmRelay } from "../../parts/relay.js";

// By the number that DLMS gives each.
const STATES = ["disconnected", "connected", "ready_for_reconnection"];
const TONES = ["bad", "good", "warn"];

function outcome(command) {
  if (!command) return null;
  if (isPending(command)) return h("p.muted", t("relay.waiting"));
  if (command.state === "done")
    return notice("good", t(command.result.changed ? "relay.switched" : "relay.already"));
  return notice(
    "bad",
    h("p", t(command.state === "expired" ? "relay.expired" : "relay.failed")),
    evidence(command.error),
  );
}

/** @type {import("./index.js").Tab} */
export function relayCard({ name, info, kept }) {
  if (!isPending(kept.relay)) kept.relay = null;

  async function order(op) {
    const { serial, bus } = info.data;
    const body = await confirmRelay({ op, meter: name }, [
      serial && t("meter.serial", { serial }),
      t("overview.onBus", { bus }),
    ]);
    if (!body) return;
    kept.relay = send(body);
    await kept.relay.ended;
    info.refresh();
  }

  // Both are always offered: the state is as last read, and the limiter or the consumer may have changed it since.
  const switcher = (op, kind) =>
    may(op) &&
    button(t(`op.${op}`), {
      kind,
      busy: isPending(kept.relay) && kept.relay.op === op,
      off: isPending(kept.relay),
      onclick: () => order(op),
    });

  return () => {
    const { has_relay: hasRelay, relay } = info.data;
    const state = relay
      ? badge(TONES[relay.state] ?? "plain", term("relay", STATES[relay.state]))
      : badge("plain", t("relay.unread"));
    return (
      hasRelay &&
      card(
        { title: t("relay"), tools: state, kind: "spaced" },
        relay?.read && h("p.muted", t("relay.read", { time: ago(relay.read) })),
        STATES[relay?.state] === "ready_for_reconnection" && h("p", t("relay.button")),
        (may("disconnect") || may("reconnect")) &&
          h("div.actions.even", switcher("disconnect", "risky"), switcher("reconnect")),
        h("div.status", { role: "status" }, outcome(kept.relay)),
      )
    );
  };
}
