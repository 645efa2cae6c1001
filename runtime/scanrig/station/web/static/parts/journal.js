// A table of stored entries, newest first, that keeps up with the present and pages back.

import { get } from "../api.js";
import { h, live, refresh } from "../dom.js";
import { moment, words } from "../format.js";
import { state } from "../state.js";
import { symbol } from "./alarms.js";
import { table } from "./widgets.js";

const [PAGE, EVERY] = [100, 2000];

/** `path` gives a list of entries that have a `number`. `cells(entry)` gives a row. */
export function journal(path, query, headings, cells) {
  // The `before` of each page that was turned back to.
  const turned = [];
  let [entries, problem, askedAt, turn] = [undefined, "", -Infinity, 0];

  async function read() {
    const mine = ++turn;
    askedAt = Infinity;
    const answer = await get(path, { ...query, limit: PAGE, before: turned.at(-1) }).catch(
      (it) => it,
    );
    if (mine !== turn) return;
    problem = answer instanceof Error ? `It could not be read: ${answer.message}` : "";
    if (!problem) entries = answer;
    askedAt = performance.now();
    refresh();
  }

  const older = () => read(turned.push(entries.at(-1).number));
  const newer = () => read(turned.pop());
  const keyOf = (entry) => `${entry.number} ${entry.time} ${entry.outcome}`;
  const element = h(
    "div",
    table(headings, () => entries ?? [], cells, {
      keyOf,
      empty: () => (entries ? "Nothing is on record." : "Reading…"),
    }),
    h("p.problem.padded", { hidden: () => !problem }, () => problem),
    h(
      ".tools.padded",
      { hidden: () => !turned.length && !(entries?.length >= PAGE) },
      h("button", { disabled: () => !turned.length, onclick: newer }, "Newer"),
      h("button", { disabled: () => !(entries?.length >= PAGE), onclick: older }, "Older"),
    ),
  );
  return live(element, () => {
    if (state.connected && (!turned.length || problem) && performance.now() - askedAt > EVERY)
      read();
  });
}

const STATES = { unacknowledged: "Raised", returned: "Returned, unacknowledged" };

/** The stored events: of one kind, or of all. */
export function events(kind) {
  const cells = (event) => [
    h("time", moment(event.time)),
    event.priority
      ? symbol(event.priority, event.state === "unacknowledged" ? "acknowledged" : "normal")
      : words(event.kind),
    STATES[event.state] ?? words(event.state),
    h("code", event.name),
    event.text,
  ];
  return journal(
    "/api/events",
    { kind },
    ["Time", kind ? "Priority" : "Kind", "Event", "Name", "Message"],
    cells,
  );
}
