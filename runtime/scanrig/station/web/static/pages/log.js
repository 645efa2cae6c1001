// The log: what happened, and who changed what.

import { h } from "../dom.js";
import { moment, plain, words } from "../format.js";
import { events, journal } from "../parts/journal.js";
import { tabs } from "../parts/widgets.js";

export function render(query) {
  return h(
    ".page",
    tabs("Log", query, { events: ["Events", () => events()], audit: ["Audit trail", audit] }),
  );
}

// Once an action is done, "To" shows the state that it changed.
const argumentsOf = ({ action, outcome, asked }) =>
  action === "act" && outcome === "done" && h("small.quiet", plain(asked));

function audit() {
  const headings = ["Time", "Who", "Action", "Target", "From", "To", "Result"];
  return journal("/api/audit", {}, headings, (entry) => [
    h("time", moment(entry.time)),
    [h("strong", entry.user), " ", h("small.quiet", `${entry.role}, ${entry.via}`)],
    words(entry.action),
    [h("code", entry.target), " ", argumentsOf(entry)],
    plain(entry.before),
    plain(entry.outcome === "done" ? entry.after : entry.asked),
    entry.outcome === "done"
      ? h("span.quiet", "Done")
      : [h("span.badge", entry.outcome), " ", entry.refusal],
  ]);
}
