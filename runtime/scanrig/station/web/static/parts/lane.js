// One chart of a trend: the pens that share an axis, under their legend.

import { h } from "../dom.js";
import { clock, date } from "../format.js";
import { state } from "../state.js";
import { PENS, axis, fitted, valueAxis } from "./charts.js";
import { drawEarlier, extent } from "./earlier.js";
import { split } from "./lanes.js";
import { sampleDots } from "./logbook.js";
import { elementLabel } from "./naming.js";
import { speller } from "./readouts.js";
import { declared, loopNames, loopOf, normalOf, scaleOf, titleOf } from "./wiring.js";

// An axis spans at least this share of the tag's range, so that noise does not look like trouble.
const LEAST_SHARE = 0.01;
const BOOL_HEIGHT = 0.7;
const TICK_LETTERS = 8;
// Worst first. An output that its device has not confirmed is uncertain.
const SHADES = { bad: "#f0cdec", uncertain: "#f8e7f6" };

/**
 * `first` is the place of its first pen in a row. From `host`, `rows`, `breaks` and `window` are
 * read, `reading(place)` gives the legend's text, and `point` and `zoom` hear of the pointer.
 * `earlier(pen)` gives the curves of earlier batches.
 */
export function lane(pens, first, isLast, host) {
  const names = pens.map((pen) => split(pen)[0]);
  const digital = declared(names[0]).kind === "bool";
  const { states } = declared(names[0]);
  const named = states?.length > 0;
  const setpoints = loopNames()
    .map(loopOf)
    .flatMap(({ sp, target }) => [sp, target]);
  const floor = (at) => pens.length - 1 - at;
  const colour = (at) => PENS[at % PENS.length];
  const dashed = (at) => setpoints.includes(names[at]);
  const dots = sampleDots(names, host, draw);
  const lines = pens.map((_, at) => first + at).filter((place) => !dots.has(place - first));
  // A pen is two lines, the highs and the lows, and the ribbon between them. So no spike is lost.
  function series(_, at) {
    const line = {
      stroke: colour(at),
      width: 1.25,
      dash: dashed(at) ? [5, 4] : undefined,
      points: { show: false },
      ...((digital || named) && { paths: uPlot.paths.stepped({ align: 1 }) }),
    };
    return [
      { ...line },
      { ...line, ...(digital && { fill: `${colour(at)}30`, fillTo: floor(at) }) },
    ];
  }
  const ribbon = (_, at) => ({ series: [2 * at + 1, 2 * at + 2], fill: `${colour(at)}50` });

  const canvas = h(".canvas");
  const plot = fitted(
    canvas,
    {
      padding: [6, 16, isLast ? 0 : 6, 0],
      scales: {
        x: { range: () => host.window },
        y: {
          range: digital
            ? [-0.15, pens.length - 0.1]
            : named
              ? [-0.4, states.length - 0.6]
              : (_, low, high) => around(...withEarlier(...dots.widen(low, high)), scaleOf(names[0])),
        },
      },
      axes: [
        axis({ size: isLast ? 40 : 0, space: 110, values: isLast ? timeLabels : () => [] }),
        valueAxis(digital ? { values: () => [], grid: { show: false } } : named && ticksOf(states)),
      ],
      series: [{}, ...pens.flatMap(series)],
      bands: digital ? [] : pens.map(ribbon),
      cursor: {
        y: false,
        points: { show: false },
        drag: { setScale: false },
        bind: { dblclick: () => null },
        sync: { key: "trends", filters: { pub: (type) => type === "mousemove" } },
      },
      hooks: {
        drawClear: [(it) => shadeQuality(it, host.rows, lines)],
        drawAxes: [(it) => markNormal(it, normalOf(names[0])), underlay],
        draw: [(it) => markBreaks(it, host.breaks, first === 0), (it) => dots.draw(it, colour)],
        setCursor: [
          (it) =>
            isLast &&
            host.point(it.cursor.left >= 0 ? it.posToVal(it.cursor.left, "x") : undefined),
        ],
        setSelect: [(it) => select(it, host)],
      },
    },
    [[], ...pens.flatMap(() => [[], []])],
  );

  function withEarlier(low, high) {
    const [least, most] = extent(pens.flatMap(host.earlier), host.window);
    return [Math.min(low ?? least, least), Math.max(high ?? most, most)];
  }

  function underlay(it) {
    const height = (at) => (value) => (digital ? floor(at) + BOOL_HEIGHT * value : value);
    pens.forEach((pen, at) => drawEarlier(it, host.earlier(pen), colour(at), height(at)));
  }

  function draw() {
    const height = (value, at) =>
      dots.has(at) ? null : digital && value !== null ? floor(at) + BOOL_HEIGHT * value : value;
    const curves = (_, at) =>
      ["high", "low"].map((end) => host.rows.map((row) => height(row[end][first + at], at)));
    plot.setData([host.rows.map((row) => row.time), ...pens.flatMap(curves)], false);
    plot.setScale("x", { min: host.window[0], max: host.window[1] });
  }

  function key(pen, at) {
    const [[name, index], spell] = [split(pen), speller(names[at])];
    const reading = () => host.reading(first + at);
    const one = (value) => spell(digital && value !== null ? Boolean(value) : value);
    const text = () => [...new Set(reading().map(one))].join(" … ");
    // Units made of one template have the same descriptions.
    const hasTwin = names.some((it) => it !== name && titleOf(it) === titleOf(name));
    const own = index === undefined ? titleOf(name) : elementLabel(name, index);
    const unit = name.slice(0, name.lastIndexOf(".") + 1).slice(0, -1);
    const owner = own !== name && Object.hasOwn(state.project.units, unit) ? `${unit}: ` : "";
    return h(
      "span",
      { title: pen },
      h("i", { "--pen": colour(at), "data-dashed": dashed(at) }),
      !hasTwin && own ? owner + own : pen,
      h(
        "span.value",
        { "data-quality": () => (reading()[0] === null ? "bad" : "good") },
        h("b", text),
        h("small", declared(name).unit),
      ),
    );
  }

  const legend = h(".legend", pens.map(key));
  const share = digital ? Math.min(0.3 * pens.length, 1.5) : first ? 1 : 1.4;
  return { element: h("figure.lane", { "--share": share }, legend, canvas), legend, plot, draw };
}

/** The options of an axis whose ticks are the names of states, cut to fit. */
function ticksOf(states) {
  const cut = (name = "") => (name.length > TICK_LETTERS ? `${name.slice(0, TICK_LETTERS - 1)}…` : name);
  return {
    incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500],
    space: 13,
    values: (_, ticks) => ticks.map((tick) => cut(states[tick])),
  };
}

function around(low, high, scale) {
  if (!Number.isFinite(low) || !Number.isFinite(high)) return scale ?? [0, 1];
  const least = scale ? (scale[1] - scale[0]) * LEAST_SHARE : Math.abs(high) * 1e-3 || 1;
  const [middle, half] = [(low + high) / 2, 0.58 * Math.max(high - low, least)];
  return [middle - half, middle + half];
}

function timeLabels(plot, ticks, _, space, step) {
  return ticks.map((tick, at) => {
    if (step >= 86400) return date(tick);
    const fraction = step < 1 ? (tick % 1).toFixed(3).slice(1) : "";
    const time = step < 60 ? clock(tick) + fraction : clock(tick).slice(0, 5);
    return at && date(tick) === date(ticks[at - 1]) ? time : `${time}\n${date(tick)}`;
  });
}

function shadeQuality(plot, rows, places) {
  const { ctx, bbox } = plot;
  const x = (row) =>
    Math.min(Math.max(plot.valToPos(row.time, "x", true), bbox.left), bbox.left + bbox.width);
  ctx.save();
  rows.forEach((row, at) => {
    const qualities = places.map((place) => row.quality[place]);
    const worst = Object.keys(SHADES).find((level) => qualities.includes(level));
    if (!worst) return;
    ctx.fillStyle = SHADES[worst];
    ctx.fillRect(x(row), bbox.top, x(rows[at + 1] ?? row) - x(row) + 1, bbox.height);
  });
  ctx.restore();
}

function markNormal(plot, normal) {
  const { ctx, bbox, scales } = plot;
  ctx.save();
  ctx.fillStyle = "#7fa6c9";
  for (const limit of normal ?? []) {
    if (limit <= scales.y.min || limit >= scales.y.max) continue;
    ctx.fillRect(
      bbox.left,
      Math.round(plot.valToPos(limit, "y", true)),
      bbox.width,
      devicePixelRatio,
    );
  }
  ctx.restore();
}

/** Part two runs of a simulation by a gap between two lines, since no curve leads across. */
function markBreaks(plot, times, labelled) {
  const { ctx, bbox, scales } = plot;
  const pixel = devicePixelRatio;
  ctx.save();
  ctx.font = `${11 * pixel}px sans-serif`;
  [ctx.textAlign, ctx.textBaseline] = ["right", "top"];
  for (const time of times.filter((it) => it > scales.x.min && it <= scales.x.max)) {
    const x = Math.round(plot.valToPos(time, "x", true));
    ctx.clearRect(x - 3 * pixel, bbox.top, 6 * pixel, bbox.height);
    ctx.fillStyle = "#444";
    for (const side of [-4, 3]) ctx.fillRect(x + side * pixel, bbox.top, pixel, bbox.height);
    if (labelled) ctx.fillText("New run", x - 7 * pixel, bbox.top + 2 * pixel);
  }
  ctx.restore();
}

function select(plot, host) {
  const { left, width } = plot.select;
  plot.setSelect({ width: 0, height: 0 }, false);
  if (width > 8) host.zoom?.(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
}
