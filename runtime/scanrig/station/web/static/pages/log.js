// The log: what happened, and who changed what. The address holds the filters.

import { get, url } from "../api.js";
import { each, h, refresh, when } from "../dom.js";
import { duration, moment, words } from "../format.js";
import { events, journal } from "../parts/journal.js";
import { told } from "../parts/naming.js";
import { card, segments } from "../parts/widgets.js";
import { state } from "../state.js";

const FILTERS = ["search", "tag", "kind", "user", "end"];
const VIEWS = [
  ["events", "Events"],
  ["audit", "Audit trail"],
];
const [TYPING_PAUSE, MOST_SUGGESTED, MOST_ELEMENTS] = [300, 1000, 8];

export function render(query) {
  let show = query.get("show") === "audit" ? "audit" : "events";
  let filters = Object.fromEntries(FILTERS.map((key) => [key, query.get(key) || undefined]));
  let known = { events: [], actions: [], users: [] };

  function change(changes) {
    // Typing may end after the page has been left.
    if (!page.isConnected) return;
    if (Object.keys(changes).some((key) => changes[key] !== filters[key])) {
      filters = { ...filters, ...changes };
    }
    history.replaceState(null, "", url("#/log", { show, ...filters }));
    refresh();
  }
  function choose(view) {
    if (view === show) return;
    [show, filters] = [view, { ...filters, kind: undefined, user: undefined }];
    change({});
  }
  // If this fails, the table below says why.
  get("/api/log/filters")
    .then((answer) => (known = answer))
    .then(refresh, () => {});

  const choice = (key, label, all, options, spell) =>
    select(label, all, options, spell, filters[key], (it) => change({ [key]: it }));
  const bar = (view) => [
    box("Search", filters.search, (search) => change({ search })),
    box("Tag, block or device", filters.tag, (tag) => change({ tag }), "subjects"),
    choice("kind", "Kind", "Any kind", () => known[view === "audit" ? "actions" : "events"], words),
    view === "audit" && choice("user", "User", "Any user", () => known.users, String),
    jump(filters.end, (end) => change({ end })),
  ];
  const entries = (it) => (show === "audit" ? audit(it) : events(undefined, it));
  const content = [
    when(h(".tools.filters", { role: "search" }), () => show, bar),
    when(h("div"), () => filters, entries),
    suggestions(),
  ];
  const page = h(".page", card("Log", content, segments("View", VIEWS, () => show, choose)));
  return page;
}

function box(label, value, choose, list) {
  let timer;
  const input = h("input", { type: "search", placeholder: label, "aria-label": label, value, list });
  input.maxLength = 200;
  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(() => choose(input.value.trim() || undefined), TYPING_PAUSE);
  });
  return input;
}

function suggestions() {
  const { tags, blocks, devices } = state.project;
  const names = [tags, blocks, devices].flatMap(Object.keys).slice(0, MOST_SUGGESTED);
  return h("datalist", { id: "subjects" }, names.map((value) => h("option", { value })));
}

function select(label, all, options, spell, chosen, choose) {
  const onchange = (event) => choose(event.target.value || undefined);
  const values = () => new Set(["", ...options(), chosen ?? ""]);
  const option = (value) =>
    h("option", { value, selected: value === chosen }, value ? spell(value) : all);
  return each(h("select", { "aria-label": label, onchange }), values, option);
}

function jump(end, choose) {
  // The minute that is chosen is shown whole.
  const LAST_OF_MINUTE = 59.999;
  function onchange() {
    const time = new Date(input.value).getTime() / 1000;
    if (time > 0 || !input.value) choose(time > 0 ? time + LAST_OF_MINUTE : undefined);
  }
  const value = end > 0 && moment(Number(end)).replace(" ", "T").slice(0, 16);
  const input = h("input", { type: "datetime-local", value, onchange });
  return h("label.tools", h("span.quiet", "Go to"), input);
}

/** A value as it was stored. Rounded, a small change would read as none. */
function exact(value, name) {
  const { kind, states } = state.project.tags[name] ?? {};
  if (kind === "bool" || states?.length) return told(name, value);
  // Fifteen digits hide only the noise of binary fractions.
  if (typeof value === "number" && !Number.isInteger(value)) {
    return String(Number(value.toPrecision(15)));
  }
  if (Array.isArray(value)) {
    const all = value.map((it) => exact(it)).join("; ");
    if (value.length <= MOST_ELEMENTS) return all;
    return h("details", h("summary", `${value.length} values`), all);
  }
  if (value?.constructor !== Object) return String(value ?? "");
  const pair = ([key, item], at) => [at > 0 && ", ", `${key} `, exact(item, key)];
  return Object.entries(value).map(pair);
}

/** What was asked for, apart from how long it was to last. */
function request({ action, asked }) {
  const timed = ["force", "shelve"].includes(action) && typeof asked?.duration === "number";
  if (timed) return [asked.value, `for ${duration(asked.duration)}`];
  return [asked, action === "force" && "with no time limit"];
}

function auditCells(entry) {
  const { outcome, target } = entry;
  const [isDone, [asked, lasting]] = [outcome === "done", request(entry)];
  const value = (lead, it) => (it ?? "") !== "" && h("span", { "data-lead": lead }, exact(it, target));
  const note = (...content) => h("small.quiet", content);
  return [
    h("time", moment(entry.time)),
    [h("strong", entry.user), " ", note(`${entry.role}, ${entry.via}`)],
    h("span.word", words(entry.action)),
    // Once an action is done, "To" shows the state that it changed.
    [h("code", target), " ", entry.action === "act" && isDone && note(exact(asked))],
    value("from", entry.before),
    // What was not done is no change, so it stays out of the column "To".
    isDone && [value("to", entry.after), " ", lasting && note(lasting)],
    isDone
      ? h("span.quiet.word", "Done")
      : [
          h("span.badge", outcome),
          " ",
          h("span", entry.refusal ?? "The run ended before its result was known."),
          (asked ?? lasting) !== false && note("Asked for: ", exact(asked, target), " ", lasting),
        ],
  ];
}

function audit(filters) {
  const headings = ["Time", "Who", "Action", "Target", "From", "To", "Result"];
  return journal("/api/audit", filters, headings, auditCells);
}
