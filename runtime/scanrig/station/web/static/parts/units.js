// Units on the station: all of them side by side, and on each one's page its stop and its alarms.

import { url } from "../api.js";
import { each, h, when } from "../dom.js";
import { words } from "../format.js";
import { controlOf, may, state } from "../state.js";
import { acknowledgeButton, alarm, announced, needsAcknowledging, symbol } from "./alarms.js";
import { command } from "./commands.js";
import { row } from "./readouts.js";
import { sequenceNames, sequenceStatus } from "./sequence.js";
import { card, confirm } from "./widgets.js";
import { loopNames, loopOf, tagsWhere } from "./wiring.js";

// With more units than fit in one row, each has room for less.
const [FEW_UNITS, VALUES_OF_FEW, VALUES_OF_MANY] = [6, 6, 2];
const MOST_ALARMS = 4;

/** @type {(priority: string, alarmState: any) => Element} */
const liveSymbol = symbol;

/** @param {string} name */
const ownerOf = (name) => name.split(".").slice(0, -1).join(".");

/**
 * A unit's announced alarms, the most urgent first.
 * @param {string} unit
 * @returns {any[]}
 */
const alarmsOf = (unit) => announced().filter((/** @type {any} */ it) => it.name.startsWith(`${unit}.`));

/**
 * The units of the project, or those within a unit, side by side. Nothing if there are none.
 * @param {string} outer
 */
export function unitSummary(outer) {
  const units = Object.keys(state.project.units).filter((name) => ownerOf(name) === outer);
  const most = units.length > FEW_UNITS ? VALUES_OF_MANY : VALUES_OF_FEW;
  const tiles = units.map((unit) => tile(unit, most));
  return units.length > 0 && card("Units", h(".units", tiles));
}

/**
 * A unit's state with its stop or start, and its alarms.
 * @param {string} unit
 */
export function unitPanel(unit) {
  const acknowledge = {
    hidden: () => !alarmsOf(unit).some(needsAcknowledging),
    disabled: () => !may("operator"),
    onclick: () => command({ do: "acknowledge", unit }),
  };
  const shown = () => alarmsOf(unit).slice(0, MOST_ALARMS);
  const more = () => alarmsOf(unit).length - MOST_ALARMS;
  const content = h(
    ".unit-alarms",
    each(h("div"), shown, alarmLine, (it) => it.name),
    h("p.quiet", { hidden: () => shown().length > 0 }, () => alarmSummary(unit)),
    h("a", { href: "#/alarms", hidden: () => more() <= 0 }, () => `${more()} more`),
  );
  const tools = [standing(unit), h("button", acknowledge, "Acknowledge all"), switchOf(unit)];
  return card(`Unit ${unit}`, content, tools);
}

/**
 * @param {string} unit
 * @param {number} mostValues
 */
function tile(unit, mostValues) {
  const worst = () => (isKnown(unit) ? alarmsOf(unit)[0] : undefined);
  const sequences = sequenceNames().filter((/** @type {string} */ it) => ownerOf(it) === unit);
  return h(
    "article.unit",
    { "aria-label": unit },
    h("header", h("a", { href: url("#/overview", { page: unit }) }, unit), standing(unit), switchOf(unit)),
    h("p.quiet", { title: state.project.units[unit].description }, state.project.units[unit].description),
    h(
      "p.worst",
      { title: () => alarmSummary(unit) },
      when(h("span.badges"), () => worst()?.priority, (/** @type {string} */ it) => liveSymbol(it, () => worst()?.state)),
      h("span", () => alarmSummary(unit)),
    ),
    sequences.slice(0, mostValues / 2).map(sequenceLine),
    h(".list", keyTags(unit).slice(0, mostValues).map(row)),
  );
}

/**
 * What a unit is judged by at a glance: its loops' sensors, its trend, then its other inputs and outputs.
 * @param {string} unit
 * @returns {string[]}
 */
function keyTags(unit) {
  const owns = (/** @type {string} */ name) => ownerOf(name) === unit;
  const page = state.project.pages.find((/** @type {any} */ it) => it.name === unit);
  /** @type {string[]} */
  const loops = page?.loops ?? loopNames().filter(owns);
  const names = [
    ...loops.map((loop) => loopOf(loop).sensor),
    ...(page?.trend?.flat() ?? []),
    ...tagsWhere((/** @type {any} */ it) => it.input).filter(owns),
    ...tagsWhere((/** @type {any} */ it) => it.output).filter(owns),
  ];
  return [...new Set(names)].filter((it) => state.project.tags[it] && !state.project.tags[it].length);
}

/** @param {string} unit */
const isKnown = (unit) => ["running", "stopped"].includes(controlOf(unit));

/** @param {string} unit */
function alarmSummary(unit) {
  if (!isKnown(unit)) return "Alarms are unknown";
  const [first, ...others] = alarmsOf(unit);
  if (!first) return "No alarms";
  return others.length ? `${others.length + 1} alarms: ${first.message}` : first.message;
}

/** @param {{ name: string, priority: string }} it */
function alarmLine({ name, priority }) {
  return h(
    "p",
    { title: name },
    liveSymbol(priority, () => alarm(name).state),
    h("span", () => alarm(name).message),
    acknowledgeButton(name),
  );
}

/** @param {string} name */
function sequenceLine(name) {
  const now = () => sequenceStatus(name);
  const step = () => (["running", "held"].includes(now().state) ? words(now().step) : "");
  const phase = () => (now().state === "running" && controlOf(name) === "stopped" ? "waiting" : now().state);
  return h(
    "p.step",
    { title: name },
    h("span", () => now().batch ?? words(name.split(".").at(-1))),
    h("strong", step),
    h("span.mode", { "data-abnormal": () => ["held", "aborted"].includes(now().state) }, phase),
  );
}

/** @param {string} unit */
const standing = (unit) =>
  !state.project.outside &&
  h("span.mode", { "data-abnormal": () => controlOf(unit) !== "running" }, () => controlOf(unit));

/**
 * The button that stops a unit, or starts one that has a stop of its own.
 * @param {string} unit
 */
function switchOf(unit) {
  if (state.project.outside) return undefined;
  const isStopped = () => state.status.stopped_units.includes(unit);
  async function onclick() {
    const [word, label, detail] = isStopped()
      ? ["start", "Start", "Its blocks take over its outputs again."]
      : ["stop", "Stop", "Its outputs go to their safe values, until someone starts it. The other units go on."];
    if (await confirm(`${label} ${unit}?`, detail, `${label} ${unit}`)) command({ do: word, unit });
  }
  const label = () => (isStopped() ? "Start" : "Stop");
  return h("button", { disabled: () => !may("operator"), "aria-label": () => `${label()} ${unit}`, onclick }, label);
}
