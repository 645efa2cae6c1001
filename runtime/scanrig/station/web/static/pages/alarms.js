// The alarm list, the hidden alarms, every alarm that is defined, and their history.

import { h } from "../dom.js";
import { duration, moment, words } from "../format.js";
import {
  abnormal,
  acknowledgeButton,
  alarm,
  announced,
  isAnnounced,
  needsAcknowledging,
  symbol,
} from "../parts/alarms.js";
import { command } from "../parts/commands.js";
import { events } from "../parts/journal.js";
import { ask, card, confirm, filter, table, tabs } from "../parts/widgets.js";
import { hasRole, may, state, wall } from "../state.js";

const SHELVES = [900, 3600, 8 * 3600, 86400];
const MOST_ROWS = 300;

export function render(query) {
  const [box, matches] = filter("Find an alarm");
  const hidden = () => abnormal().filter((it) => !isAnnounced(it));
  const all = () => Object.keys(state.project.alarms).map(alarm);
  const list = (alarms, empty) => () => {
    const found = () =>
      alarms()
        .filter((it) => matches(it.name, it.message))
        .map((it) => it.name);
    const headings = ["Priority", "Raised", "Message", "Name~", "State", "Actions#"];
    const more = () => found().length - MOST_ROWS;
    return [
      table(headings, () => found().slice(0, MOST_ROWS), cells, { empty }),
      h("p.empty", { hidden: () => more() <= 0 }, more, " more; narrow the search to see them."),
    ];
  };
  const views = {
    active: [() => `Active (${announced().length})`, list(announced, "No alarms.")],
    hidden: [
      () => `Hidden (${hidden().length})`,
      list(hidden, "No alarm is shelved, suppressed or out of service."),
    ],
    all: ["All", list(all, "No alarm matches.")],
  };
  const acknowledge = {
    disabled: () => !may("operator") || !announced().some(needsAcknowledging),
    onclick: () => command({ do: "acknowledge" }),
  };
  const tools = [box, h("button", acknowledge, "Acknowledge all")];
  return h(".page", tabs("Alarms", query, views, tools), card("History", events("alarm")));
}

function cells(name) {
  const it = () => alarm(name);
  return [
    symbol(it().priority, () => it().state),
    h("time", () => typeof it().raised_at === "number" && moment(wall(it().raised_at))),
    h("span", { class: () => it().state === "unacknowledged" && "strong" }, () => it().message),
    h("code", name),
    () => stateOf(it()),
    h(
      ".tools",
      acknowledgeButton(name),
      shelfButton(name),
      hasRole("engineer") && serviceButton(name),
    ),
  ];
}

function stateOf(it) {
  if (it.state === "returned") return "Back to normal, unacknowledged";
  const left =
    it.state === "shelved"
      ? ` for ${duration(Math.ceil(wall(it.shelved_until) - state.status.time))}`
      : "";
  return words(it.state) + left + (it.active && !isAnnounced(it) ? ", and active" : "");
}

function shelfButton(name) {
  const shelved = () => alarm(name).state === "shelved";
  async function onclick() {
    if (shelved()) return command({ do: "unshelve", name });
    const choices = SHELVES.map((seconds) => [seconds, duration(seconds)]);
    const seconds = await ask(
      `Shelve ${name}?`,
      "It stays out of the list and the banner for:",
      choices,
    );
    if (seconds) command({ do: "shelve", name, duration: seconds });
  }
  return h("button", { disabled: () => !may("operator"), onclick }, () =>
    shelved() ? "Unshelve" : "Shelve",
  );
}

function serviceButton(name) {
  const out = () => alarm(name).state === "out_of_service";
  async function onclick() {
    const [back, detail] = [out(), "Nobody will see or hear it until an engineer puts it back."];
    if (back || (await confirm(`Take ${name} out of service?`, detail, "Take it out"))) {
      command({ do: "service", name, in_service: back });
    }
  }
  return h("button", { disabled: () => !may("engineer"), onclick }, () =>
    out() ? "Return to service" : "Out of service",
  );
}
