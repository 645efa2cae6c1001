// A mimic: a project's drawing, with its bound elements alive. Over each lies a button, which
// carries the station's marks and opens the faceplate.

import { h, live, onChange } from "../dom.js";
import { plain, words } from "../format.js";
import { state, tag } from "../state.js";
import { alarmOn } from "./alarms.js";
import { confirmedValue, lastConfirmed, unconfirmed } from "./confirmation.js";
import { draw, level, profile, withoutClones } from "./drawing.js";
import { modeOf, setpointOf } from "./loops.js";
import { opener } from "./opening.js";
import { badges, doubtLine, interlockOn, speller, spellerWithUnit, value } from "./readouts.js";
import { declared, loopNames, loopOf, sensorOf, titleOf } from "./wiring.js";

/** @typedef {{ tag?: string, index?: number, block?: string, setting?: string }} Source */
/** @typedef {number | boolean | Source | any[]} Condition A list is an operator and its operands. */
/**
 * @typedef {Source & {
 *   element: number, show: string, when?: Condition, range?: number[], label?: string,
 *   words?: [string, string], loop?: string
 * }} Binding
 */

// In a text, this stands for the bare value, as in "nominal {} °C".
const BLANK = "{}";
const NO_VALUE = "– – –";

/** @type {Record<string, (a: number, b: number) => boolean>} */
const COMPARISONS = {
  "==": (a, b) => a === b,
  "!=": (a, b) => a !== b,
  "<": (a, b) => a < b,
  "<=": (a, b) => a <= b,
  ">": (a, b) => a > b,
  ">=": (a, b) => a >= b,
};

/** The names of the project's mimics, in its order. Each has a `title` in `state.project.mimics`. */
export const mimicNames = () => Object.keys(state.project.mimics);

/**
 * A mimic, as large as fits into the room that its parent gives it. `--shape` is its width over its
 * height. One drawing may be on a page any number of times.
 * @param {string} name
 */
export function mimic(name) {
  const { file, bindings, hidden, problems, implied } = state.project.mimics[name];
  const drawing = state.project.drawings[file];
  const notice = problems.length > 0 && h("p.mimic-problem", problems.join("\n"));
  if (!drawing) return h(".stage", notice);

  const canvas = h(".drawing", { "aria-hidden": true });
  const elements = draw(canvas, drawing);
  for (const number of hidden) elements[number].setAttribute("data-absent", "");
  const frame = h(".mimic", canvas);
  // Elements can be measured only once they are in the page and in view.
  const all = bindings.map((/** @type {Binding} */ it) => followWiring(it, implied));
  const watcher = new ResizeObserver(begin);
  function begin() {
    if (!frame.clientWidth) return watcher.observe(frame);
    watcher.disconnect();
    animate(frame, elements, all);
  }
  queueMicrotask(begin);
  return h(".stage", { "--shape": drawing.width / drawing.height }, frame, notice);
}

/**
 * Find the setpoint of a measurement. A block's own picture shows sensors, not their filters.
 * @param {Binding} binding
 * @param {boolean} implied
 * @returns {Binding}
 */
function followWiring(binding, implied) {
  if (!binding.tag) return binding;
  const sensor = sensorOf(binding.tag);
  if (binding.show !== "setpoint") return implied ? { ...binding, tag: sensor } : binding;
  const loop = loopNames().find((it) => loopOf(it).sensor === sensor);
  const setpoint = loop && (loopOf(loop).target ?? loopOf(loop).sp);
  if (!setpoint) return { element: binding.element, show: "nothing" };
  // A loop that can leave its cascade does not always follow the tag.
  const hasOwn = state.project.blocks[loop].modes.includes("cascade");
  return { ...binding, tag: setpoint, show: "value", loop: hasOwn ? loop : undefined };
}

/**
 * @param {HTMLElement} frame
 * @param {SVGGraphicsElement[]} elements
 * @param {Binding[]} bindings
 */
function animate(frame, elements, bindings) {
  for (const { element } of bindings) elements[element] = withoutClones(elements[element]);
  const whole = frame.getBoundingClientRect();
  const boxes = bindings.map((it) => elements[it.element].getBoundingClientRect());
  const read = new Set(bindings.filter((it) => it.show === "value").map(subjectOf));
  const pins = bindings.map((binding, at) => {
    const [element, box] = [elements[binding.element], boxes[at]];
    // It lies in a hidden layer, or among the definitions.
    if (!box.width && !box.height) return undefined;
    const text = element.matches("text, tspan") ? element : element.querySelector("text");
    const update = painter(binding, element, text);
    if (update) live(frame, update);
    if (!subjectOf(binding) || ["flow", "visible"].includes(binding.show)) return undefined;
    // A valve and its reading need the marks, and a stop of the Tab key, only once.
    const repeated = binding.show !== "value" && read.has(subjectOf(binding));
    const place = {
      "--x": `${(100 * (box.left + box.width / 2 - whole.left)) / whole.width}%`,
      "--y": `${(100 * (box.top + box.height / 2 - whole.top)) / whole.height}%`,
      "--width": `${(100 * box.width) / whole.width}cqw`,
      "--height": `${(100 * box.height) / whole.width}cqw`,
      // A small element on a large one stays within reach.
      "--layer": Math.round(1000 * (1 - (box.width * box.height) / (whole.width * whole.height))),
    };
    return pin(binding, place, binding.show === "value" && !text, repeated);
  });
  frame.append(...pins.filter(Boolean));
}

/** @param {Source} source */
const subjectOf = (source) => source.tag ?? source.block;

/**
 * The function that keeps an element up to date, if it needs one.
 * @param {Binding} binding
 * @param {SVGGraphicsElement} element
 * @param {Element | null} text The element's own text.
 * @returns {(() => void) | undefined}
 */
function painter(binding, element, text) {
  const { show, range } = binding;
  if (show === "state" || show === "flow" || show === "visible") {
    const mark = (/** @type {string} */ now) => element.setAttribute(`data-${show}`, now);
    return onChange(() => position(binding), mark);
  }
  if (show === "level") return onChange(() => trusted(binding), level(element, range));
  if (show === "profile") {
    const plot = profile(element, range, declared(binding.tag).writable);
    return onChange(() => trusted(binding), plot);
  }
  if (show === "value" && text) return writer(binding, text);
  if (show === "broken") {
    element.setAttribute("data-state", "unknown");
    if (text) text.textContent = NO_VALUE;
  } else if (show !== "marks") element.setAttribute("data-replaced", "");
  return undefined;
}

/**
 * Keep a value in a text of the drawing, in the drawing's own type.
 * @param {Binding} binding
 * @param {Element} text
 */
function writer(binding, text) {
  // Inkscape puts the place and the style of a line on a tspan.
  const line = [...text.querySelectorAll("tspan")].find((it) => !it.children.length) ?? text;
  const written = text.textContent.trim();
  for (const other of text.querySelectorAll("tspan")) if (!other.contains(line)) other.remove();
  const unit = binding.tag ? declared(binding.tag).unit : "";
  const pattern = written.includes(BLANK) ? written : `${BLANK} ${unit}`.trim();
  const spell = onChange(
    () => spelt(binding),
    (/** @type {string} */ now) => (line.textContent = pattern.replace(BLANK, () => now)),
  );
  return () => {
    spell();
    text.toggleAttribute("data-doubted", isDoubted(binding));
  };
}

/**
 * A tag's or an element's value to draw by: null while it is bad or not confirmed.
 * @param {Source} source
 * @returns {any}
 */
function trusted({ tag: name, index }) {
  const now = confirmedValue(name);
  return Array.isArray(now) && index !== undefined ? now[index] : now;
}

/** @param {Source} source */
const isDoubted = ({ tag: name }) =>
  name ? tag(name).quality !== "good" || unconfirmed(name)?.pending === false : !state.connected;

/**
 * A condition's value, or null if that depends on something unknown.
 * @param {Condition} condition
 * @returns {number | boolean | null}
 */
function evaluate(condition) {
  if (typeof condition !== "object") return condition;
  if (!Array.isArray(condition)) return trusted(condition);
  const [operator, ...rest] = condition;
  const operands = rest.map(evaluate);
  const known = operands.filter((it) => it !== null);
  if (operator === "and" && !known.every(Boolean)) return false;
  if (operator === "or" && known.some(Boolean)) return true;
  if (known.length < operands.length) return null;
  if (operator === "not") return !known[0];
  if (operator in COMPARISONS) return COMPARISONS[operator](Number(known[0]), Number(known[1]));
  return operator === "and";
}

/** @param {Binding} binding */
function position(binding) {
  const now = evaluate(binding.when ?? binding);
  return now === null ? "unknown" : now ? "on" : "off";
}

/**
 * A binding's value as text, with no unit.
 * @param {Binding} binding
 */
function spelt({ tag: name, index, block, setting, loop, words: names }) {
  if (name) {
    const now = loop ? setpointOf(loop, name) : tag(name).value;
    return speller(name, names)(index === undefined ? now : now?.[index]);
  }
  if (!state.connected) return NO_VALUE;
  return setting ? plain(state.status.blocks[block][setting]) || NO_VALUE : words(modeOf(block));
}

/**
 * The button over an element.
 * @param {Binding} binding
 * @param {Record<string, string | number>} place
 * @param {boolean} isReadout It shows the value itself, in place of the element.
 * @param {boolean} repeated Another button has the same subject's marks.
 */
function pin(binding, place, isReadout, repeated) {
  const { tag: name, index, block, loop, words: names } = binding;
  const spellLast = (/** @type {any} */ last) =>
    spellerWithUnit(name, names)(index === undefined ? last : last[index]);
  const title = name ? titleOf(name) : state.project.blocks[block].description || block;
  const label = binding.label ?? title;
  const attributes = {
    ...place,
    "data-priority": () => name && !repeated && alarmOn(name)?.priority,
    "data-locked": () => Boolean(name && !repeated && interlockOn(name)),
    "data-doubted": () => isDoubted(binding),
  };
  // In a readout it takes the value's place, since a drawing leaves no room around one.
  const doubt = name && !repeated && doubtLine(() => lastConfirmed(name, spellLast, "was"));
  const content = isReadout && [label && h("small", label), reading(binding), doubt];
  const subject = name && !loop ? { tag: name } : { block: loop ?? block };
  const button = opener(isReadout ? "button.readout" : "button.spot", subject, content);
  live(button, () => button.setAttribute("aria-label", `${title}: ${spelt(binding)}`));
  button.title = title;
  // A built-in signal has no faceplate.
  button.disabled = Boolean(name) && !Object.hasOwn(state.project.tags, name);
  if (repeated) {
    button.tabIndex = -1;
    return h(".pin", { ...attributes, "aria-hidden": true }, button);
  }
  return h(".pin", attributes, button, name && badges(name, true), !isReadout && doubt);
}

/** @param {Binding} binding */
function reading(binding) {
  const { tag: name, index, block, setting } = binding;
  if (name && index === undefined && !binding.loop) return value(name, binding.words);
  const text = () => spelt(binding);
  if (block && !setting) return h("span.mode", { "data-mode": () => text().toLowerCase() }, text);
  const quality = () => (name ? tag(name).quality : "good");
  const unit = name && h("small", declared(name).unit);
  return h("span.value", { "data-quality": quality }, h("b", text), unit);
}
