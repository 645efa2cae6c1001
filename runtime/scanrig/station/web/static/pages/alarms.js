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
import { command, settling, steady } from "../parts/commands.js";
import { events } from "../parts/journal.js";
import { blindAlarms } from "../parts/outside.js";
import { ask, card, confirm, filter, table, tabs } from "../parts/widgets.js";
import { hasRole, may, state, wall } from "../state.js";

const SHELVES = [900, 3600, 8 * 3600, 86400];
const MOST_ROWS = 300;

export function render(query) {
  const [box, matches] = filter("Find an alarm");
  const hidden = () => abnormal().filter((it) => !isAnnounced(it));
  const all = () => Object.keys(state.project.alarms).map(alarm);
  /** The names in the view that is shown. */
  let listed = () => [];
  const list = (alarms, none) => () => {
    const found = () =>
      alarms()
        .filter((it) => matches(it.name, it.message))
        .map((it) => it.name);
    const headings = ["Priority", "Raised", "Message", "Name~", "State", "Actions#"];
    const more = () => found().length - MOST_ROWS;
    const empty = () =>
      alarms().length ? `No alarm matches “${box.value}”. The search hides ${alarms().length}.` : none;
    listed = () => found().slice(0, MOST_ROWS);
    return [
      table(headings, listed, cells, { empty }),
      h("p.empty", { hidden: () => more() <= 0 }, more, " more; narrow the search to see them."),
    ];
  };
  const views = {
    active: [() => `Active (${announced().length})`, list(announced, "No alarms.")],
    hidden: [
      () => `Hidden (${hidden().length})`,
      list(hidden, "No alarm is shelved, suppressed or out of service."),
    ],
    all: ["All", list(all, "The project has no alarms.")],
  };
  const tools = [box, acknowledgeListed(() => listed())];
  return h(".page", tabs("Alarms", query, views, tools), blindAlarms(), card("History", events("alarm")));
}

/** The button that acknowledges what the list shows, and nothing that it leaves out. */
function acknowledgeListed(listed) {
  const due = () => listed().filter((name) => needsAcknowledging(alarm(name)));
  const isAll = () => due().length === announced().filter(needsAcknowledging).length;
  const each = () => due().map((name) => ({ do: "acknowledge", name }));
  const attributes = {
    disabled: () => !may("operator") || !due().length || settling(),
    onclick: () => (isAll() ? steady({ do: "acknowledge" }) : steady(...each())),
  };
  return h("button", attributes, () =>
    isAll() ? "Acknowledge all" : `Acknowledge ${due().length} shown`,
  );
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
    if (shelved()) return steady({ do: "unshelve", name });
    const choices = SHELVES.map((seconds) => [seconds, duration(seconds)]);
    const seconds = await ask(
      `Shelve ${name}?`,
      "It stays out of the list and the banner for:",
      choices,
    );
    if (seconds) command({ do: "shelve", name, duration: seconds });
  }
  return h("button", { disabled: () => !may("operator") || settling(), onclick }, () =>
    shelved() ? "Unshelve" : "Shelve",
  );
}

function serviceButton(name) {
  const out = () => alarm(name).state === "out_of_service";
  async function onclick() {
    const [back, detail] = [out(), "Nobody will see or hear it until an engineer puts it back."];
    if (back || (await confirm(`Take ${name} out of service?`, detail, "Take it out"))) {
      steady({ do: "service", name, in_service: back });
    }
  }
  return h("button", { disabled: () => !may("engineer") || settling(), onclick }, () =>
    out() ? "Return to service" : "Out of service",
  );
}
