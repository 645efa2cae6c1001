// Whether the devices have confirmed the outputs. A tag's value is only what control has applied,
// so whatever draws an output, or calls it safe, asks here first.

import { clock, moment } from "../format.js";
import { state, tag, wall } from "../state.js";

/**
 * An entry of `status.unconfirmed`.
 * @typedef {object} Unconfirmed
 * @property {string} device
 * @property {string} reason
 * @property {boolean} pending Nothing has failed: the answer is only not in yet.
 * @property {number} since On the scan's clock.
 * @property {Value | null} last What the device confirmed last, if that is known.
 */
/** @typedef {number | boolean | number[]} Value */
/** @typedef {(value: Value) => string} Spell Gives a value with its unit. */

// After so many seconds the time of day alone could be yesterday's.
const DATED_AFTER = 12 * 3600;

/** @returns {{ time: number, unconfirmed: Record<string, Unconfirmed> } | undefined} */
const status = () => (state.connected ? state.status : undefined);

/**
 * How an output stands that is not confirmed. Any other tag gives nothing.
 * @param {string} name
 */
export const unconfirmed = (name) => status()?.unconfirmed[name];

/** The names of all outputs that are not confirmed. */
export const unconfirmedNames = () => Object.keys(status()?.unconfirmed ?? {});

/**
 * The value to draw a valve or a pump by: null while it is bad or not confirmed.
 * @param {string} name
 * @returns {Value | null}
 */
export const confirmedValue = (name) => (unconfirmed(name) ? null : tag(name).value);

/**
 * "not confirmed since 10:42:07; last confirmed 100 %", or "" if nothing has gone wrong.
 * @param {string} name
 * @param {Spell} spell
 */
export function notConfirmed(name, spell) {
  const output = unconfirmed(name);
  if (!output || output.pending) return "";
  const since = wall(output.since);
  const when = (status()?.time ?? since) - since > DATED_AFTER ? moment(since) : clock(since);
  return [`not confirmed since ${when}`, lastConfirmed(name, spell)].filter(Boolean).join("; ");
}

/**
 * "last confirmed 100 %", or "". Where there is little room, `lead` is a shorter word.
 * @param {string} name
 * @param {Spell} spell
 */
export function lastConfirmed(name, spell, lead = "last confirmed") {
  const output = unconfirmed(name);
  if (!output || output.pending || output.last === null) return "";
  return `${lead} ${spell(output.last)}`;
}
