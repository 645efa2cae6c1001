// The overview: the process, its trend, its loops, its interlocks and its signals.

import { url } from "../api.js";
import { h } from "../dom.js";
import { clock, duration } from "../format.js";
import { command } from "../parts/commands.js";
import { keyLanes, usualSpan, usualSpans } from "../parts/lanes.js";
import { loopTile } from "../parts/loops.js";
import { mimic, mimicNames } from "../parts/mimic.js";
import { profile } from "../parts/profile.js";
import { row } from "../parts/readouts.js";
import { trend } from "../parts/trend.js";
import { card, segments } from "../parts/widgets.js";
import { loopNames, tagsWhere } from "../parts/wiring.js";
import { may, state, wall } from "../state.js";

// An overview that shows everything shows nothing. The rest is on the page of tags.
const [MOST_ROWS, MOST_PROFILES] = [24, 4];
const ROWS_IN_A_COLUMN = 9;

let chosenSpan;

export function render() {
  const [loops, interlocks] = [loopNames(), Object.keys(state.project.interlocks)];
  const scalars = (test) => tagsWhere((tag) => tag.kind !== "vector" && test(tag));
  const control = [
    list("Loops", loops, loopTile),
    interlocks.length > 0 && card("Interlocks", interlocks.map(interlock)),
  ];
  const signals = [
    ["Setpoints", (tag) => tag.writable && !tag.output],
    ["Measurements", (tag) => tag.input],
    ["Outputs", (tag) => tag.output],
    ["Computed", (tag) => !(tag.input || tag.output || tag.writable)],
  ].map(([title, test]) => list(title, scalars(test), row));
  // A small project leaves its second column to the process.
  const rows = 3 * loops.length + interlocks.length + scalars(Boolean).length;
  const single = rows <= ROWS_IN_A_COLUMN || !control.some(Boolean);
  const sides = single ? [[control, signals]] : [control, signals];
  return h(
    ".overview",
    { "data-single": single },
    h(".process", picture(), recent()),
    sides.map((cards) => h(".side", cards)),
  );
}

function list(title, names, item) {
  const more = names.length - MOST_ROWS;
  const link = more > 0 && h("a.more", { href: "#/tags" }, `${more} more`);
  return names.length > 0 && card(title, [names.slice(0, MOST_ROWS).map(item), link]);
}

function picture() {
  const [mimics, vectors] = [mimicNames(), tagsWhere((tag) => tag.kind === "vector")];
  if (mimics.length) return mimics.map((it) => card(state.project.mimics[it].title, mimic(it)));
  return (
    vectors.length > 0 &&
    card("Profiles", h(".profiles", vectors.slice(0, MOST_PROFILES).map(profile)))
  );
}

function recent() {
  const span = () => chosenSpan ?? usualSpan();
  const choices = usualSpans().map((it) => [it, duration(it)]);
  const chart = trend(keyLanes(), () => ({ span: span() }));
  return card("Trend", chart, [
    segments("Time span", choices, span, (it) => (chosenSpan = it)),
    h("a.button", { href: () => url("#/trends", { span: span() }) }, "Open"),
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
