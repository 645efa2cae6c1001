// Earlier batches under the present one on a trend, shifted so that their starts, or a step, coincide.

import { get } from "../api.js";
import { each, h, live, onChange, refresh, s, when } from "../dom.js";
import { date, words } from "../format.js";
import { state } from "../state.js";
import { card } from "./widgets.js";

/**
 * @typedef {object} Batch As /api/batches lists it. /api/batches/ID adds the steps and the samples.
 * @property {string} id
 * @property {string} unit
 * @property {string} recipe
 * @property {string} state
 * @property {string | null} step
 * @property {number | null} started
 * @property {number | null} ended
 * @property {{ name: string, start: number, end: number }[]} [steps]
 * @property {{ name: string, at: number, value: number }[]} [samples]
 *
 * @typedef {object} View The trend's choices, which its address holds.
 * @property {string[]} pens
 * @property {number} span
 * @property {number} [end]
 * @property {string} [batch] The present one. By default the last of the first pen's unit.
 * @property {string[]} earlier
 * @property {string} [align] A step. By default the start.
 *
 * @typedef {{ dash: number[], areSamples?: boolean, points: [time: number, low: number | null, high: number | null][] }} Curve
 */

const DASHES = [[], [7, 3], [2, 3], [9, 3, 2, 3]];
const [MOST_LISTED, POINTS, FAINT] = [50, 800, 0.42];
// An earlier batch may still be running, on another unit.
const READ_EVERY = 10_000;

/** Changes whenever a batch starts, ends or begins a step, and when the past changes. */
export function batchNews() {
  const { batches, sequences } = state.status;
  const steps = Object.values(batches).map((it) => [it.id, sequences[it.sequence]?.visit, sequences[it.sequence]?.state]);
  return `${state.connected} ${state.timeline} ${steps}`;
}

/**
 * Call `read` at once when `key()` changes, and again after a moment, since a record is written a little later.
 * @param {HTMLElement} element
 * @param {() => string} key
 * @param {() => unknown} read
 */
export function rereading(element, key, read) {
  const twice = () => {
    read();
    setTimeout(() => element.isConnected && read(), 1500);
  };
  return live(element, onChange(key, twice));
}

/** The batches that a trend compares, and their curves. */
export class Comparison {
  /** Goes up whenever the curves change. */
  version = 0;
  problem = "";
  /** @type {Batch[]} The newest first. */
  batches = [];
  /** @type {Map<string, Batch>} Those that are compared, with their steps. */
  #detailed = new Map();
  /** @type {Map<string, Curve[]>} */
  #curves = new Map();
  #turn = 0;

  /** @param {View} view */
  constructor(view) {
    this.view = view;
  }

  get present() {
    const { batch, pens } = this.view;
    const ofThePens = (/** @type {Batch} */ it) => pens[0]?.startsWith(`${it.unit}.`) || !it.unit;
    const found = this.batches.find((it) => it.id === batch) ?? this.batches.find(ofThePens) ?? this.batches[0];
    return this.#detailed.get(found?.id) ?? found;
  }

  /** @param {string} pen */
  curvesOf = (pen) => this.#curves.get(pen) ?? [];

  /**
   * When a batch started, or first began the chosen step.
   * @param {string} id
   */
  anchor(id) {
    const [batch, { align }] = [this.#detailed.get(id), this.view];
    return (align ? batch?.steps?.find((it) => it.name === align)?.start : batch?.started) ?? undefined;
  }

  /** From the first start to the last end of all that are compared, on the present one's clock. */
  whole() {
    const ends = [this.present.id, ...this.view.earlier].flatMap((id) => {
      const batch = this.#detailed.get(id);
      const shift = id === this.present.id ? 0 : this.#shift(id);
      return batch ? [(batch.started ?? NaN) + shift, (batch.ended ?? state.status.time) + shift] : [];
    });
    const known = ends.filter(Number.isFinite);
    return [Math.min(...known), Math.max(...known)];
  }

  async read() {
    const mine = ++this.#turn;
    try {
      /** @type {Batch[]} */
      const all = await get("/api/batches");
      this.batches = all.filter((it) => it.started !== null).reverse();
      const wanted = this.batches.filter((it) => it.id === this.present.id || this.view.earlier.includes(it.id));
      const detailed = await Promise.all(wanted.map((it) => get(`/api/batches/${it.id}`)));
      if (mine !== this.#turn) return;
      this.#detailed = new Map(detailed.map((it) => [it.id, it]));
      const read = await Promise.all(this.view.earlier.map((id, place) => this.#readCurves(id, DASHES[place])));
      if (mine !== this.#turn) return;
      this.#curves = new Map(this.view.pens.map((pen, at) => [pen, read.flatMap((it) => it.slice(at, at + 1))]));
      this.problem = "";
    } catch (refusal) {
      this.#curves = new Map();
      this.problem = `The batches could not be read: ${/** @type {Error} */ (refusal).message}`;
    }
    this.version++;
    refresh();
  }

  /** @param {string} id */
  #shift(id) {
    return (this.anchor(this.present?.id) ?? NaN) - (this.anchor(id) ?? NaN);
  }

  /**
   * A curve for each pen. A pen of the present batch's unit stands for the same tag of the other's.
   * @param {string} id
   * @param {number[]} dash
   * @returns {Promise<Curve[]>}
   */
  async #readCurves(id, dash) {
    const [shift, { pens, span, end = state.status.time }] = [this.#shift(id), this.view];
    if (Number.isNaN(shift) || id === this.present.id || !pens.length) return [];
    const [own, other] = [this.present.unit, this.#detailed.get(id)?.unit].map((it) => (it ? `${it}.` : ""));
    const tag = pens.map((pen) => (pen.startsWith(own) ? other + pen.slice(own.length) : pen));
    // A trend that follows the present moves on, so half as much again is read.
    const period = { start: Math.max(end - shift - 1.02 * span, 0), end: end - shift + span / 2 };
    const trend = await get(`/api/batches/${id}/trend`, { tag, ...period, points: 1.5 * POINTS });
    return tag.map((name) => {
      if (state.project.tags[name]?.sample) {
        const drawn = (this.#detailed.get(id)?.samples ?? []).filter((it) => it.name === name);
        return { dash, areSamples: true, points: drawn.map((it) => [it.at + shift, it.value, it.value]) };
      }
      const { min, max } = trend.tags[name];
      const point = (/** @type {number} */ time, /** @type {number} */ at) => [time + shift, min[at], max[at]];
      return { dash, points: trend.time.map(point) };
    });
  }
}

/**
 * The card that chooses the batches. It is hidden until there are two.
 * @param {Comparison} comparison
 * @param {(changes: Partial<View>) => void} change
 */
export function comparisonCard(comparison, change) {
  const { view } = comparison;
  const others = () => comparison.batches.filter((it, at) => it.id !== comparison.present.id && (at <= MOST_LISTED || view.earlier.includes(it.id)));
  const steps = () => [...new Set([...(comparison.present?.steps ?? []).map((it) => it.name), view.align || []].flat())];
  function showWhole() {
    const [start, end] = comparison.whole();
    if (!(end > start)) return;
    change({ span: end - start });
    change({ end });
  }
  const present = menu(
    "Present batch",
    () => comparison.batches.map((it) => [it.id, it.id]),
    () => comparison.present?.id,
    (batch) => change({ batch, earlier: view.earlier.filter((it) => it !== batch) }),
  );
  const align = menu(
    "Aligned on",
    () => [["", "The start"], ...steps().map((it) => [it, `Step ${words(it)}`])],
    () => view.align ?? "",
    (step) => change({ align: step || undefined }),
  );
  const list = each(h(".pens"), others, (/** @type {Batch} */ it) => choice(it, comparison, change), (it) => it.id);
  const content = [h(".choices", present, align), list, h("p.problem", () => comparison.problem)];
  const element = card("Earlier batches", content, h("button", { onclick: showWhole }, "Whole batch"));
  element.classList.add("comparison");
  live(element, () => (element.hidden = comparison.batches.length < 2));
  const period = () => view.end ?? Math.floor((3 * state.status.time) / view.span);
  const compared = () => view.earlier.length && [view.pens, view.span, period(), Math.floor(performance.now() / READ_EVERY)];
  const key = () => JSON.stringify([view.batch, view.pens[0], view.earlier, view.align, compared()]);
  live(element, onChange(key, () => comparison.read()));
  return rereading(element, batchNews, () => comparison.read());
}

/**
 * @param {string} label
 * @param {() => string[][]} options Each a value and its text.
 * @param {() => string} chosen
 * @param {(value: string) => void} choose
 */
function menu(label, options, chosen, choose) {
  const select = h("select", { "aria-label": label, onchange: () => choose(select.value) });
  each(select, options, (/** @type {string[]} */ [value, text]) => h("option", { value }, text), (it) => it[0]);
  live(select, () => select.value !== chosen() && (select.value = chosen()));
  return h("label", h("span", label), select);
}

/**
 * @param {Batch} batch
 * @param {Comparison} comparison
 * @param {(changes: Partial<View>) => void} change
 */
function choice({ id, unit, recipe, started }, comparison, change) {
  const { view } = comparison;
  const place = () => view.earlier.indexOf(id);
  const onchange = () => change({ earlier: place() < 0 ? [...view.earlier, id] : view.earlier.filter((it) => it !== id) });
  const disabled = () => place() < 0 && view.earlier.length >= DASHES.length;
  const lacksStep = () => place() >= 0 && view.align && comparison.anchor(id) === undefined;
  const about = () => (lacksStep() ? `has no step ${view.align}` : [unit, date(started), recipe].filter(Boolean).join(" · "));
  const line = () => s("svg", { width: 34, height: 4 }, s("path", { d: "M0 2H34", "stroke-dasharray": DASHES[place()].join(" ") }));
  const input = h("input", { type: "checkbox", checked: place() >= 0, disabled, onchange });
  return h("label", input, h("span", id, h("small", about)), when(h("i"), () => place() + 1, line));
}

/**
 * The lowest and highest value of some curves within a span of time.
 * @param {Curve[]} curves
 * @param {number[]} window
 */
export function extent(curves, [start, end]) {
  const seen = curves.flatMap((it) => it.points).filter(([time, low]) => low !== null && time >= start && time <= end);
  return [seen.reduce((least, it) => Math.min(least, it[1] ?? least), Infinity), seen.reduce((most, it) => Math.max(most, it[2] ?? most), -Infinity)];
}

/**
 * Draw one pen's earlier curves, faintly, in the pen's colour.
 * @param {any} plot A uPlot.
 * @param {Curve[]} curves
 * @param {string} colour
 * @param {(value: number) => number} height Where a value lies on the lane's axis.
 */
export function drawEarlier(plot, curves, colour, height) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  Object.assign(ctx, { strokeStyle: colour, fillStyle: colour, globalAlpha: FAINT, lineWidth: 1.5 * devicePixelRatio, lineJoin: "round" });
  for (const { dash, areSamples, points } of curves) {
    ctx.setLineDash(dash.map((it) => it * devicePixelRatio));
    ctx.beginPath();
    let isJoined = false;
    for (const [time, low, high] of points) {
      if (low !== null && high !== null) {
        const [x, y] = [plot.valToPos(time, "x", true), plot.valToPos(height((low + high) / 2), "y", true)];
        ctx[isJoined ? "lineTo" : "moveTo"](x, y);
        if (areSamples) ctx.fillRect(x - 3 * devicePixelRatio, y - 3 * devicePixelRatio, 6 * devicePixelRatio, 6 * devicePixelRatio);
      }
      isJoined = low !== null;
    }
    ctx.stroke();
  }
  ctx.restore();
}
