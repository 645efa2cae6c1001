// One panel of a debrief's trends. It is SVG, which unlike a canvas prints sharply at any width.

import { h, s } from "../dom.js";
import { short } from "../format.js";
import { PENS } from "../parts/charts.js";
import { elapsed } from "./instructor-pace.js";

const [WIDTH, LEFT, RIGHT, TOP, BOTTOM] = [900, 52, 24, 12, 22];
const [HEIGHT, BOOL_HEIGHT] = [130, 20];
// On a printer without colour, these tell the pens apart.
const DASHES = [null, "7 3", "2 3", "9 3 2 3", "4 4", "12 4"];
const CLOCK_STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 21600, 43200];

/** `marks` are `{ time, kind }`, drawn as upright lines. */
export function panel(debrief, names, marks) {
  const { times, curves, units, began, ended } = debrief;
  const values = names.flatMap((name) => curves[name]).filter((value) => value !== null);
  const digital = values.length > 0 && values.every((value) => typeof value === "boolean");
  const height = digital ? BOOL_HEIGHT * names.length : HEIGHT;
  const span = ended - began || 1;
  const x = (time) => LEFT + ((time - began) / span) * (WIDTH - LEFT - RIGHT);
  const [low, high] = digital ? [0, names.length] : rangeOf(values.map(Number));
  const y = (value) => TOP + ((high - value) / (high - low)) * height;
  const level = (value, at) => (digital ? names.length - at - 0.85 + 0.7 * value : Number(value));

  function curve(name, at) {
    const points = curves[name].map((value, row) => {
      if (value === null) return "";
      const [across, up] = [x(times[row]), y(level(value, at))].map((it) => it.toFixed(1));
      if ((curves[name][row - 1] ?? null) === null) return `M${across} ${up}`;
      return digital ? `H${across}V${up}` : `L${across} ${up}`;
    });
    return s("path.pen", { d: points.join(""), ...pen(at, digital) });
  }
  const key = (name, at) =>
    h(
      "span",
      s(
        "svg",
        { viewBox: "0 0 26 8", "aria-hidden": true },
        s("path.pen", { d: "M0 4H26", ...pen(at, digital) }),
      ),
      titleOf(debrief, name),
      units[name] && h("span.quiet", units[name]),
    );
  const timeStep = span < 5 ? roundStep(span / 8) : CLOCK_STEPS.find((it) => it >= span / 8);
  const step = timeStep ?? 86400 * roundStep(span / 8 / 86400);
  const upright = (selector, time) => s(selector, { d: `M${x(time)} ${TOP}v${height}` });
  return h(
    "figure.panel",
    h("figcaption", names.map(key)),
    s(
      "svg",
      {
        viewBox: `0 0 ${WIDTH} ${TOP + height + BOTTOM}`,
        role: "img",
        "aria-label": `Trend of ${names.join(", ")}`,
      },
      s("rect", { x: LEFT, y: TOP, width: WIDTH - LEFT - RIGHT, height }),
      ticks(began, ended, step).map((time) => [
        upright("path.grid", time),
        s("text.time", { x: x(time), y: TOP + height + 15 }, elapsed(time, step)),
      ]),
      !digital &&
        ticks(low, high, roundStep((high - low) / 6)).map((value) => [
          s("path.grid", { d: `M${LEFT} ${y(value)}H${WIDTH - RIGHT}` }),
          s("text.value", { x: LEFT - 6, y: y(value) + 4 }, short(value)),
        ]),
      marks.filter((it) => it.time >= began).map((it) => upright(`path.${it.kind}`, it.time)),
      names.map(curve),
    ),
  );
}

const titleOf = ({ titles }, name) => titles[name] || name;

const pen = (at, digital) => ({
  stroke: PENS[at % PENS.length],
  "stroke-dasharray": digital ? null : DASHES[at % DASHES.length],
});

function rangeOf(values) {
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = 0.06 * (high - low) || Math.abs(high) * 0.01 || 1;
  return [low - margin, high + margin];
}

/** The next of 1, 2, 5, 10, 20, … */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((it) => it * power).find((it) => it >= least);
}

function ticks(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 20);
  return Array.from({ length }, (_, at) => (first + at) * step);
}
