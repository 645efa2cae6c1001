// What the screens work out from a project's wiring, so that it needs no screen configuration.

import { state } from "../state.js";

const blocks = () => Object.entries(state.project.blocks);

/** A tag's declaration. A built-in tag has none, and gets a plain one. */
export const declared = (name) =>
  state.project.tags[name] ?? state.project.signals[name] ?? { description: "", unit: "" };

/** What to call a tag. */
export const titleOf = (name) => declared(name).description || name;

/** The tags whose declaration passes a test. */
export const tagsWhere = (test) =>
  Object.keys(state.project.tags).filter((name) => test(state.project.tags[name], name));

/** The block that writes a tag. */
export const writerOf = (name) =>
  blocks().find(([, block]) => Object.values(block.outputs).includes(name))?.[0];

/** The tag on the port that a block declares as its "pv" or its "sp". */
const tagAs = ({ ports, inputs, outputs }, part) => inputs[ports[part]] ?? outputs[ports[part]];

/** The tag of which this one is a filtered or ramped copy. */
function origin(name) {
  const source = state.project.blocks[writerOf(name)]?.smooths[name];
  const alike = (key) => String(declared(source)[key]) === String(declared(name)[key]);
  return source && ["unit", "kind", "states"].every(alike) ? source : undefined;
}

/** The first tag that passes a test, going upstream through filters. */
function upstream(name, test) {
  for (const seen = new Set(); name && !seen.has(name); name = origin(name)) {
    if (test(declared(name))) return name;
    seen.add(name);
  }
}

/** The ends of a tag's bar, its own or those of the tag that it is a filtered copy of. */
export function scaleOf(name) {
  const { range, normal } = declared(upstream(name, (tag) => tag.range || tag.normal));
  if (range || !normal) return range ?? rangeOfSetpoint(name);
  const [low, high] = normal;
  return [low === 0 ? 0 : 2 * low - high, 2 * high - low];
}

/** A computed measurement that has no scale of its own lies on that of its setpoint. */
function rangeOfSetpoint(name) {
  const loop = !declared(name).input && blocks().find(([, block]) => tagAs(block, "pv") === name);
  return loop ? declared(upstream(tagAs(loop[1], "sp"), (tag) => tag.range)).range : undefined;
}

const ranged = (name) => declared(upstream(name, (tag) => tag.normal || tag.normal_band));

/** A tag's normal range, if that is fixed. */
export const normalOf = (name) => (ranged(name).normal_band ? undefined : ranged(name).normal);

/** A tag's normal range, `{ around, within }`, if that follows a setpoint. */
export const bandOf = (name) => ranged(name).normal_band;

/** The input behind a filtered measurement, or else the tag itself. */
export const sensorOf = (name) => upstream(name, (tag) => tag.input) ?? name;

// With a single mode there is nothing for an operator to choose.
const isController = (block) => block?.modes.length > 1 || block?.manipulated.length > 0;

const isFollower = (block) =>
  tagAs(block, "pv") &&
  !Object.keys(block.smooths).length &&
  isController(state.project.blocks[writerOf(tagAs(block, "sp"))]);

/** The blocks that an operator thinks of as controllers. */
export const loopNames = () =>
  blocks()
    .filter(([, block]) => isController(block) || isFollower(block))
    .map(([name]) => name);

/** A block's measurement, the sensor behind it, its setpoint or `fixed` one, and what sets it. */
export function loopOf(name) {
  const block = state.project.blocks[name];
  const [pv, sp] = [tagAs(block, "pv"), tagAs(block, "sp")];
  return {
    pv,
    sensor: sensorOf(pv),
    sp,
    fixed: block.constants[block.ports.sp],
    target: upstream(sp, (tag) => tag.writable),
    outputs: block.manipulated.length ? block.manipulated : Object.values(block.outputs),
  };
}
