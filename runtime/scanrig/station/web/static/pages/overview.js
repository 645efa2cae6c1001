// The pages of the process: a picture, a trend, loops, interlocks and groups of tags.

import { url } from "../api.js";
import { each, h, refresh, when } from "../dom.js";
import { clock, duration } from "../format.js";
import { alarmOn, announced, PRIORITIES, symbol } from "../parts/alarms.js";
import { command } from "../parts/commands.js";
import { contentsOf } from "../parts/contents.js";
import { usualSpan, usualSpans } from "../parts/lanes.js";
import { loopTile } from "../parts/loops.js";
import { mimic } from "../parts/mimic.js";
import { PANELS, PICTURES } from "../parts/panels.js";
import { profile } from "../parts/profile.js";
import { row } from "../parts/readouts.js";
import { trend } from "../parts/trend.js";
import { card, segments } from "../parts/widgets.js";
import { may, state, tag, wall } from "../state.js";

// An overview that shows everything shows nothing. A longer list folds, and keeps this many.
const [LONG_LIST, KEPT_IN_VIEW] = [12, 6];
// Even unfolded, a list ends somewhere: every row costs time in every frame.
const MOST_ROWS = 200;
const ROWS_IN_A_COLUMN = 9;
// With no mimic to show, so many loops take its place.
const MANY_LOOPS = 4;

const [chosenSpans, chosenMimics] = [new Map(), new Map()];

export function render(query) {
  const { pages } = state.project;
  const chosen = pages.find((it) => it.name === (query.get("page") ?? ""));
  const strip = pages.length > 1 && h("nav.sheets", { "aria-label": "Process" }, pages.map(tab));
  const missing = () => h("p.empty", `The project has no page "${query.get("page")}".`);
  return h(".sheet", strip, chosen ? sheet(contentsOf(chosen)) : [missing(), !strip && tab(pages[0])]);
}

/** The link to a page, with the worst alarm about anything on it. */
function tab(page) {
  const listed = new Set(page.groups?.flatMap(([, names]) => names));
  for (const { inputs, outputs } of (page.loops ?? []).map((it) => state.project.blocks[it])) {
    for (const name of [...Object.values(inputs), ...Object.values(outputs)]) listed.add(name);
  }
  const isUnit = page.unit && page.name === page.unit;
  const concerns = (it) =>
    isUnit ? it.name.startsWith(`${page.unit}.`) : it.tags?.some((name) => listed.has(name));
  function worst() {
    const raised = page.name ? announced().filter((it) => it.active && concerns(it)) : [];
    return PRIORITIES.find((priority) => raised.some((it) => it.priority === priority));
  }
  const shown = new URLSearchParams(location.hash.split("?")[1]).get("page") ?? "";
  return h(
    "a.button",
    { href: url("#/overview", { page: page.name || null }), "aria-current": page.name === shown ? "page" : null },
    page.unit && page.title !== page.unit ? `${page.unit} · ${page.title}` : page.title,
    when(h("span.badges"), worst, symbol),
  );
}

function sheet(page) {
  const drawn = picture(page);
  const asPicture = !drawn && page.loops.length >= MANY_LOOPS;
  const top = asPicture ? card("Loops", h(".tiles", folded(page.loops, loopTile, LONG_LIST))) : drawn;
  const tags = [...new Set(page.groups.flatMap(([, names]) => names))];
  const panels = PANELS.flatMap((panel) => panel(page) || []);
  const hasFolds = page.groups.some(([, names]) => names.length > LONG_LIST);
  const loops = asPicture ? [] : page.loops;
  // Only the main loop goes above the panels.
  const above = loops.length > 1 && (panels.length || hasFolds) ? loops.slice(0, 1) : loops;
  const control = [
    list(above === loops ? "Loops" : "Main loop", above, loopTile),
    panels,
    hasFolds && attention(tags),
    list("Loops", loops.slice(above.length), loopTile),
    list("Interlocks", page.interlocks, interlock, (name) => state.status.interlocks[name]),
  ].flat();
  const signals = page.groups.map(([title, names]) => list(title, names, row));
  const sides = [control, signals].filter((cards) => cards.some(Boolean));
  // A small project leaves its second column to the process.
  const rows = 3 * page.loops.length + page.interlocks.length + tags.length;
  const single = rows <= ROWS_IN_A_COLUMN || sides.length < 2 || asPicture;
  return h(
    ".overview",
    { "data-single": single },
    top && h(".picture", top),
    page.trend.length > 0 && h(".recent", recent(page)),
    sides.length > 0 && h(".side", sides.map((cards) => h("div", cards))),
  );
}

function list(title, names, item, isUrgent) {
  return names.length > 0 && card(title, folded(names, item, KEPT_IN_VIEW, isUrgent));
}

/** A list that shows the `kept` first of many, and those that are urgent, until it is unfolded. */
function folded(names, item, kept, isUrgent = () => false) {
  if (names.length <= LONG_LIST) return h(".list", names.map(item));
  let open = false;
  const shown = () => names.filter((it, at) => at < (open ? MOST_ROWS : kept) || isUrgent(it));
  function onclick() {
    open = !open;
    refresh();
  }
  const label = () => (open ? "Show fewer" : `Show ${Math.min(names.length, MOST_ROWS) - kept} more`);
  return [
    each(h(".list"), shown, item),
    h(
      ".more",
      h("button.link", { "aria-expanded": () => open, onclick }, label),
      names.length > MOST_ROWS && h("a", { href: "#/tags" }, `Search all ${names.length}`),
    ),
  ];
}

/** Where lists are folded, what is abnormal must not hide in them. */
function attention(names) {
  function abnormal() {
    const { forces, manual, control } = state.status;
    if (!state.connected || control === "down") return [];
    const byHand = new Set(manual);
    // Bad quality comes last: one lost device must not crowd out the rest.
    const tests = [alarmOn, (it) => forces[it] || byHand.has(it), (it) => tag(it).quality !== "good"];
    return [...new Set(tests.flatMap((test) => names.filter(test)))];
  }
  const left = () => abnormal().length - LONG_LIST;
  return h(
    "div",
    { hidden: () => !abnormal().length },
    card("Needs attention", [
      each(h(".list"), () => abnormal().slice(0, LONG_LIST), row),
      h(".more", { hidden: () => left() <= 0 }, h("a", { href: "#/tags" }, () => `${left()} more`)),
    ]),
  );
}

function picture(page) {
  const { mimics, profiles } = page;
  const title = (name) => state.project.mimics[name].title;
  if (mimics.length === 1) return card(title(mimics[0]), mimic(mimics[0]));
  if (mimics.length) {
    const shown = () => mimics.find((it) => it === chosenMimics.get(page.name)) ?? mimics[0];
    const choices = mimics.map((it) => [it, title(it)]);
    const choice = segments("Mimic", choices, shown, (it) => chosenMimics.set(page.name, it));
    return card("Mimics", when(h(".chosen"), shown, mimic), choice);
  }
  const others = PICTURES.flatMap((panel) => panel(page) || []);
  if (others.length) return others;
  if (page.loops.length >= MANY_LOOPS) return undefined;
  return profiles.length > 0 && card("Profiles", h(".profiles", profiles.map(profile)));
}

function recent(page) {
  const span = () => chosenSpans.get(page.name) ?? page.span ?? usualSpan();
  const spans = [...new Set([...usualSpans(), page.span ?? usualSpan()])].sort((a, b) => a - b);
  const choices = spans.map((it) => [it, duration(it)]);
  const chart = trend(page.trend, () => ({ span: span() }));
  const href = () => url("#/trends", { tag: page.trend.flat(), span: span() });
  return card("Trend", chart, [
    segments("Time span", choices, span, (it) => chosenSpans.set(page.name, it)),
    h("a.button", { href }, "Open"),
  ]);
}

function interlock(name) {
  const { description, when } = state.project.interlocks[name];
  const trip = () => state.status.interlocks[name];
  function detail() {
    if (!trip()) return `Trips when ${when}`;
    const { reason, tripped_at: since, first_out: first } = trip();
    const alone = Object.keys(state.status.interlocks).length === 1;
    return `${reason}, since ${clock(wall(since))}${first && !alone ? " · first out" : ""}`;
  }
  const reset = {
    hidden: () => !trip()?.latched,
    disabled: () => !may("operator"),
    onclick: () => command({ do: "reset", name }),
  };
  return h(
    ".interlock",
    { title: name, "data-tripped": () => Boolean(trip()) },
    h("p", description || name),
    h("span.mode", () => (trip() ? "Tripped" : state.status.control === "down" ? "?" : "Clear")),
    h("p.quiet", detail),
    h("button", reset, () => (trip()?.resettable ? "Reset" : "Reset (the cause still stands)")),
  );
}
