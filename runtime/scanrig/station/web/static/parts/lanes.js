// Which tags a trend shows, and which of them share an axis.

import { state } from "../state.js";
import { declared, loopNames, loopOf, scaleOf, tagsWhere } from "./wiring.js";

export const SPANS = [10, 60, 300, 900, 3600, 4 * 3600, 8 * 3600, 86400, 7 * 86400, 30 * 86400];

const [MOST_ELEMENTS, MOST_KEY_LANES, MOST_KEY_PENS] = [6, 4, 6];

/** A pen is a tag, or an element such as "profile[3]". This gives the tag and the index. */
export function split(pen) {
  const [, name, index] = pen.match(/^(.*?)(?:\[(\d+)\])?$/s);
  return [name, index && Number(index)];
}

/** A tag's pens: itself, or a few evenly spaced elements of a vector. */
export function pensOf(name) {
  const { length } = declared(name);
  if (!length) return [name];
  const count = Math.min(length, MOST_ELEMENTS);
  const element = (_, at) => `${name}[${Math.round((at * (length - 1)) / Math.max(count - 1, 1))}]`;
  return Array.from({ length: count }, element);
}

/** Group pens into lanes. Those with one unit share an axis, as do bools and like states. */
export function lanesOf(pens) {
  const partners = new Map();
  for (const { sensor, pv, sp, target } of loopNames().map(loopOf)) {
    for (const name of [pv, sp, target]) if (name && sensor) partners.set(name, sensor);
  }
  const lanes = new Map();
  for (const pen of pens) {
    const [name] = split(pen);
    const { kind, unit, states } = declared(name);
    const partner = partners.get(name) ?? name;
    const axis = states?.length ? states : unit || (scaleOf(partner) ?? partner);
    const key = kind === "bool" ? "" : `${axis}.`;
    lanes.set(key, [...(lanes.get(key) ?? []), pen]);
  }
  return [...lanes.values()];
}

/** What matters most of some loops and tags: measurements with their setpoints, then outputs. */
export function keyLanes(blocks = loopNames(), tags = tagsWhere(Boolean), most = MOST_KEY_LANES) {
  const loops = blocks.map(loopOf).filter((loop) => loop.pv);
  const shown = new Set();
  const lane = (names) =>
    names.filter((it) => it && !shown.has(it) && shown.add(it)).flatMap(pensOf);
  const those = (test) => tags.filter((name) => test(declared(name)));
  const sensors = [...new Set(loops.map((loop) => loop.sensor))];
  const setpoints = (sensor) =>
    loops
      .filter((loop) => loop.sensor === sensor && !declared(loop.sp).length)
      .map((loop) => loop.sp);
  const measured = sensors.length
    ? sensors.slice(0, most - 1).map((sensor) => lane([sensor, ...setpoints(sensor)]))
    : lanesOf(lane(those((tag) => tag.input && !(tag.length || tag.writable || tag.clock)))).slice(0, most - 1);
  // The outputs of the loops that are in view, or else those of the plant.
  const moved = loops.filter((loop) => shown.has(loop.sensor)).flatMap((loop) => loop.outputs);
  const analog = (name) => declared(name).output && declared(name).kind !== "bool";
  const outputs = [moved.filter(analog), tags.filter(analog), moved].find((it) => it.length) ?? [];
  const lanes = [...measured, ...lanesOf(lane(outputs))].filter((it) => it.length);
  if (!lanes.length) lanes.push(...lanesOf(lane(those((tag) => !tag.length))));
  return lanes.slice(0, most).map((pens) => pens.slice(0, MOST_KEY_PENS));
}

/** A few spans that suit the project's pace. */
export function usualSpans() {
  const period = Math.min(...Object.values(state.project.tasks).map((task) => task.period));
  if (period < 0.05) return [10, 60, 900];
  return period < 5 ? [60, 300, 900, 8 * 3600] : [300, 3600, 4 * 3600, 86400];
}

/** The span to show until someone chooses: a shorter one while a simulation has little past. */
export function usualSpan() {
  const spans = usualSpans().slice(0, -1);
  const age = state.project.simulated ? state.status.time - state.status.epoch : Infinity;
  return spans.find((span) => span >= age) ?? spans.at(-1);
}
