// The logbook as the pages read it, and its samples as dots on a trend.

import { get } from "../api.js";
import { refresh } from "../dom.js";
import { state } from "../state.js";

const [EVERY, MOST_ENTRIES] = [2000, 1000];
const DOT_RADIUS = 4;

/**
 * @typedef {object} Entry
 * @property {number} number
 * @property {"sample" | "note" | "calibration"} kind
 * @property {string} name
 * @property {string} user
 * @property {number} at When it was drawn, or happened, in Unix time.
 * @property {number} entered
 * @property {number} value A sample's.
 * @property {string} text A note's or a calibration's.
 * @property {string} [reason] Why a sample was corrected.
 * @property {Entry[]} [earlier] A corrected sample as it was.
 */

/** Entries, latest first. They are read anew every few seconds, for as long as they are asked for. */
export class Logbook {
  problem = "";
  /** @type {Entry[]} */
  #entries = [];
  #dueAt = -Infinity;
  /** @type {() => object} */
  #query;
  /** @type {() => void} */
  #onRead;

  /**
   * @param {() => object} query The parameters of /api/logbook.
   * @param {() => void} onRead
   */
  constructor(query, onRead = refresh) {
    [this.#query, this.#onRead] = [query, onRead];
  }

  get entries() {
    if (state.connected && performance.now() > this.#dueAt) this.read();
    return this.#entries;
  }

  async read() {
    this.#dueAt = Infinity;
    try {
      this.#entries = await get("/api/logbook", { limit: MOST_ENTRIES, ...this.#query() });
      this.problem = "";
    } catch (refusal) {
      this.problem = `The logbook could not be read: ${/** @type {Error} */ (refusal).message}`;
    }
    this.#dueAt = performance.now() + EVERY;
    this.#onRead();
  }
}

/**
 * The samples of one chart. A sampled tag has a dot where each was drawn, and no line.
 * @param {string[]} names The chart's tags.
 * @param {{ window: number[] }} host
 * @param {() => void} redraw
 */
export function sampleDots(names, host, redraw) {
  const tag = names.filter((name) => state.project.tags[name]?.sample);
  const logbook = new Logbook(() => ({ tag, end: Math.max(host.window[1], 0) }), redraw);
  const inView = () =>
    tag.length
      ? logbook.entries.filter((it) => it.kind === "sample" && it.at >= host.window[0] && it.at <= host.window[1])
      : [];
  return {
    /** @param {number} at The place of a pen. */
    has: (at) => tag.includes(names[at]),

    /**
     * The lowest and highest value of the lines, with the dots taken in.
     * @param {number | null} low
     * @param {number | null} high
     * @returns {[number, number]}
     */
    widen(low, high) {
      const values = inView().map((it) => it.value);
      return [Math.min(low ?? Infinity, ...values), Math.max(high ?? -Infinity, ...values)];
    },

    /**
     * @param {any} plot
     * @param {(at: number) => string} colour
     */
    draw(plot, colour) {
      const { ctx } = plot;
      ctx.save();
      [ctx.strokeStyle, ctx.lineWidth] = ["#fff", devicePixelRatio];
      ctx.setLineDash([]);
      for (const { name, at, value } of inView()) {
        const [x, y] = [plot.valToPos(at, "x", true), plot.valToPos(value, "y", true)];
        ctx.fillStyle = colour(names.indexOf(name));
        ctx.beginPath();
        ctx.arc(x, y, DOT_RADIUS * devicePixelRatio, 0, 2 * Math.PI);
        ctx.fill();
        ctx.stroke();
      }
      ctx.restore();
    },
  };
}
