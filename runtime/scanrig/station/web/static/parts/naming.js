// The one place that says what a tag's values are called, so that every screen uses the same word.

import { plain } from "../format.js";
import { state } from "../state.js";

const VALVE = /(^|[^a-z])valves?([^a-z]|$)/i;

/** @type {WeakMap<object, Map<string, [string, string]>>} */
const drawnWords = new WeakMap();

/** The words that the project's mimics give their tags. */
function drawn() {
  const { project } = state;
  if (!drawnWords.has(project)) {
    const bindings = Object.values(project.mimics).flatMap((mimic) => mimic.bindings);
    const worded = bindings.filter((it) => it.tag && it.words);
    drawnWords.set(project, new Map(worded.map((it) => [it.tag, it.words])));
  }
  return drawnWords.get(project);
}

/**
 * What a bool's false and true are called.
 * @param {string} name
 * @returns {[string, string]}
 */
export function wordsOf(name) {
  const { labels, description = "" } = state.project.tags[name] ?? {};
  const isValve = VALVE.test(`${name} ${description}`);
  return labels ?? drawn()?.get(name) ?? (isValve ? ["Shut", "Open"] : ["Off", "On"]);
}

/**
 * What a vector's element is called, if its tag has `labels`.
 * @param {string} name
 * @param {number | undefined} index
 * @returns {string | undefined}
 */
export function elementLabel(name, index) {
  const { labels, length } = state.project.tags[name] ?? {};
  const isElement = Number.isInteger(index) && index >= 0 && index < length;
  return isElement && labels?.length < length ? `${labels[0]} ${index + 1}` : labels?.[index];
}

/**
 * A value that was asked of a tag, in full and in the tag's own words. The name need not be a tag's.
 * @param {string} name
 * @param {unknown} value
 * @returns {string}
 */
export function told(name, value) {
  if (!Object.hasOwn(state.project.tags, name)) return plain(value);
  const { kind, states } = state.project.tags[name];
  // A SCADA or a script may write a bool as 0 or 1.
  const isFlag = typeof value === "boolean" || value === 0 || value === 1;
  if (kind === "bool" && isFlag) return wordsOf(name)[Number(value)];
  return (typeof value === "number" && states[value]) || plain(value);
}

/**
 * Like `told`, with the unit after the value.
 * @param {string} name
 * @param {unknown} value
 */
export const toldWithUnit = (name, value) =>
  `${told(name, value)} ${state.project.tags[name]?.unit ?? ""}`.trim();

/**
 * In a sentence, the request that waits on a tag, or "".
 * @param {string} name
 */
export function waitingText(name) {
  const request = state.connected && state.status.waiting[name];
  if (!request) return "";
  /** @type {Record<string, string>} */
  const ends = { force: "the force ends", stopped: "control is started" };
  const when = ends[request.by] ?? `${request.by} allows it`;
  return `Waiting: it goes to ${toldWithUnit(name, request.value)} as soon as ${when}.`;
}
