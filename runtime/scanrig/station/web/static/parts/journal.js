// A table of stored entries, newest first, that keeps up with the present and pages back.

import { get } from "../api.js";
import { h, live, refresh } from "../dom.js";
import { moment, words } from "../format.js";
import { state } from "../state.js";
import { symbol } from "./alarms.js";
import { worded } from "./scenario.js";
import { table } from "./widgets.js";

const [PAGE, EVERY] = [100, 2000];
// The pause between two readings, in multiples of the time that the last one took.
const RESTS = 10;

/**
 * `path` gives a list of entries that have a `number`, and `cells(entry)` a row. With `query.end`,
 * a time, it opens on the entries up to then.
 */
export function journal(path, { end, ...query }, headings, cells) {
  // Where the page lies: `{ before }`, `{ after }` or `{ end }`. Undefined follows the present.
  let place = end ? { end } : undefined;
  let [entries, problem, dueAt, turn, hasOlder] = [undefined, "", -Infinity, 0, false];

  async function read(wanted = place) {
    const [mine, began] = [++turn, performance.now()];
    dueAt = Infinity;
    // One more than a page tells whether there is a page beyond.
    const answer = await get(path, { ...query, ...wanted, limit: PAGE + 1 }).catch((it) => it);
    if (mine !== turn) return;
    // A search through years of entries must not keep the station busy.
    dueAt = performance.now() + Math.max(EVERY, RESTS * (performance.now() - began));
    problem = answer instanceof Error ? `It could not be read: ${answer.message}` : "";
    if (problem) return refresh();
    const [upwards, isFull] = [wanted?.after !== undefined, answer.length > PAGE];
    if (upwards && !isFull) return read(null);
    const turned = wanted !== place;
    entries = upwards ? answer.slice(1) : answer.slice(0, PAGE);
    [place, hasOlder] = [wanted ?? undefined, isFull];
    refresh();
    if (turned) element.closest(".card").scrollIntoView();
  }

  const older = () => read({ before: entries.at(-1).number });
  const newer = () => read({ after: entries[0]?.number ?? 0 });
  const pager = () => [
    h("button", { disabled: () => !place, onclick: () => read(null) }, "Latest"),
    h("button", { disabled: () => !place || !entries, onclick: newer }, "Newer"),
    h("button", { disabled: () => !hasOlder, onclick: older }, "Older"),
  ];
  const keyOf = (entry) => `${entry.number} ${entry.time} ${entry.outcome}`;
  const narrowed = end || query.search || query.tag || query.user || query.kind;
  const nothing = narrowed ? "Nothing on record matches." : "Nothing is on record.";
  const element = h(
    ".journal",
    h("p.past", { hidden: () => !place }, "These are earlier entries. New ones are not shown."),
    table(headings, () => entries ?? [], cells, {
      keyOf,
      empty: () => (entries ? nothing : !problem && "Reading…"),
    }),
    h("p.problem.padded", { hidden: () => !problem }, () => problem),
    h(".tools.padded", { hidden: () => !place && !hasOlder }, pager()),
  );
  return live(element, () => {
    if (state.connected && (!place || !entries) && performance.now() > dueAt) read();
  });
}

const STATES = { unacknowledged: "Raised", returned: "Returned, unacknowledged" };

/** The stored events: of one kind, or of all. `filters` are more of the route's parameters. */
export function events(kind, filters = {}) {
  const cells = (event) => [
    h("time", moment(event.time)),
    event.priority
      ? symbol(event.priority, event.state === "unacknowledged" ? "acknowledged" : "normal")
      : words(event.kind),
    STATES[event.state] ?? words(event.state),
    h("code", event.name),
    event.kind === "scenario" ? worded(event) : event.text,
  ];
  return journal(
    "/api/events",
    { kind, ...filters },
    ["Time", kind ? "Priority" : "Kind", "Event", "Name", "Message"],
    cells,
  );
}
