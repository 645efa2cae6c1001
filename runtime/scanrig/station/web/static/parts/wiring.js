// What the screens work out from a project's wiring, so that it needs no screen configuration.

import { state } from "../state.js";

const blocks = () => Object.entries(state.project.blocks);

/** A tag's declaration. A built-in tag has none, and gets a plain one. */
export const declared = (name) => state.project.tags[name] ?? { description: "", unit: "" };

/** What to call a tag. */
export const titleOf = (name) => declared(name).description || name;

/** The tags whose declaration passes a test. */
export const tagsWhere = (test) =>
  Object.keys(state.project.tags).filter((name) => test(state.project.tags[name], name));

/** The block that writes a tag. */
export const writerOf = (name) =>
  blocks().find(([, block]) => Object.values(block.outputs).includes(name))?.[0];

const setpointPort = ({ inputs }) => inputs.sp ?? inputs.setpoint;

/** The tag that a filter or the like derives this one from. */
function origin(name) {
  const block = state.project.blocks[writerOf(name)];
  if (!block || block.modes.length) return undefined;
  const inputs = Object.values(block.inputs);
  const source = inputs.length === 1 ? inputs[0] : !isFollower(block) && setpointPort(block);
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

/** The ends of a tag's bar, its own or those of the tag that it is derived from. */
export function scaleOf(name) {
  const { range, normal } = declared(upstream(name, (tag) => tag.range || tag.normal));
  if (range || !normal) return range;
  const [low, high] = normal;
  return [low === 0 ? 0 : 2 * low - high, 2 * high - low];
}

export const normalOf = (name) => declared(upstream(name, (tag) => tag.normal)).normal;

const isFollower = (block) => state.project.blocks[writerOf(setpointPort(block))]?.modes.length > 0;

/** The blocks that an operator thinks of as controllers. */
export const loopNames = () =>
  blocks()
    .filter(([, block]) => block.modes.length || (block.inputs.pv && isFollower(block)))
    .map(([name]) => name);

/** A block's measurement, the sensor behind it, its setpoint or `fixed` one, and what sets it. */
export function loopOf(name) {
  const block = state.project.blocks[name];
  const [pv, sp] = [block.inputs.pv ?? block.inputs.y, setpointPort(block)];
  return {
    pv,
    sensor: upstream(pv, (tag) => tag.input) ?? pv,
    sp,
    fixed: setpointPort({ inputs: block.constants }),
    target: upstream(sp, (tag) => tag.writable),
    outputs: block.manipulated.length ? block.manipulated : Object.values(block.outputs),
  };
}

/** The tags of a jacketed reactor, from its selector block or else from the plant, if it is one. */
export function reactorTags() {
  const { plant } = state.project;
  const selector = blocks().find(([, block]) => block.type === "medium_selector");
  const wired = selector?.[1] ?? (plant?.type === "jacketed_reactor" && plant);
  if (!wired) return undefined;
  const ports = { ...wired.inputs, ...wired.outputs };
  for (const port of ["core_temp", "jacket_temp"]) {
    ports[port] = upstream(ports[port], (tag) => tag.input) ?? ports[port];
  }
  return { ...ports, selector: selector?.[0] };
}
