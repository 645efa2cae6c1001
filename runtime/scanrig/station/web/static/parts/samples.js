// The points of a trend: the historian's, and after them those that the page has seen itself.

import { get } from "../api.js";
import { refresh } from "../dom.js";
import { state, tag } from "../state.js";
import { split } from "./lanes.js";

const POINTS = 800;
// Frames leave scans out, so a trend that follows the present is read anew now and then.
const [STALE_SHARE, LEAST_PAUSE] = [0.05, 2000];

/** A pen's present value, as a number, or null if it is bad. */
export function present(pen) {
  const [name, index] = split(pen);
  const { value } = tag(name);
  return value === null ? null : Number(Array.isArray(value) ? value[index] : value);
}

/** A row is `{ time, low, high, quality }`, with an item in each list for each pen. */
export class Samples {
  problem = "";
  /** Goes up whenever the past in `rows` changes. */
  version = 0;
  /** The times at which a simulation began anew. */
  breaks = [];
  #stored = [];
  #seen = [];
  #asked = { at: -Infinity };
  #busy = false;
  #timeline = state.timeline;

  constructor(pens) {
    this.pens = pens;
  }

  get rows() {
    const last = this.#stored.at(-1)?.time ?? -Infinity;
    return [...this.#stored, ...this.#seen.filter((row) => row.time > last)];
  }

  /** Make `rows` cover `span` seconds up to `end`, or with no `end` up to the present. */
  cover(span, end) {
    const now = state.status.time;
    if (this.#timeline !== state.timeline || now < this.#seen.at(-1)?.time) this.#forget(now);
    if (!state.connected) this.#asked.key = undefined;
    if (!state.connected || !this.pens.length) return;
    if (end === undefined) this.#note(now, span);
    else this.#seen = [];
    const { key, at, time, unsettled } = this.#asked;
    const due = this.problem || unsettled || (!(time > end) && now - time > span * STALE_SHARE);
    if (key !== `${span} ${end}` || (due && performance.now() - at > LEAST_PAUSE)) {
      this.#read(span, end, now);
    }
  }

  #forget(now) {
    this.#timeline = state.timeline;
    this.#stored = this.#stored.filter((row) => row.time <= now);
    this.#seen = [];
    // The historian needs a moment to drop what never happened.
    this.#asked = { ...this.#asked, at: performance.now(), unsettled: true };
    this.version++;
  }

  #note(time, span) {
    const [values, last] = [this.pens.map(present), this.#seen.at(-1)];
    if (time === last?.time) return;
    const row = {
      time,
      since: time,
      low: values,
      high: [...values],
      quality: this.pens.map((pen) => tag(split(pen)[0]).quality),
    };
    if (time - last?.since < span / POINTS && String(row.quality) === String(last.quality)) {
      row.since = this.#seen.pop().since;
      row.low = values.map((it, pen) => (it === null ? it : Math.min(it, last.low[pen])));
      row.high = values.map((it, pen) => (it === null ? it : Math.max(it, last.high[pen])));
    }
    this.#seen = [...this.#seen.filter((it) => it.time >= time - span), row];
  }

  async #read(span, end, now) {
    if (this.#busy) return;
    this.#busy = true;
    const asked = (this.#asked = { key: `${span} ${end}`, at: performance.now(), time: now });
    // A little more on each side, so that the pens reach the edges.
    const [margin, last] = [span / 50, end ?? now];
    const query = {
      tag: this.pens,
      start: Math.max(last - span - margin, 0),
      end: last + margin,
      points: POINTS,
    };
    try {
      const [trend, runs] = await Promise.all([
        get("/api/trend", query),
        state.project.simulated ? get("/api/events", { kind: "run", end: query.end }) : [],
      ]);
      this.breaks = runs.map((run) => run.time);
      if (asked === this.#asked)
        this.#stored = rowsOf(trend, this.pens).filter((row) => row.time <= state.status.time);
      this.problem = "";
    } catch (refusal) {
      this.problem = `The history could not be read: ${refusal.message}`;
    }
    this.#busy = false;
    this.version++;
    refresh();
  }
}

function rowsOf({ time, tags }, pens) {
  const curves = pens.map((pen) => tags[pen]);
  return time.map((at, row) => ({
    time: at,
    low: curves.map((curve) => curve.min[row]),
    high: curves.map((curve) => curve.max[row]),
    quality: curves.map((curve) => curve.quality[row]),
  }));
}
