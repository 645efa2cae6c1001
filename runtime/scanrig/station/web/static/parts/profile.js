// A vector tag, live, along the plant.

import { h, live } from "../dom.js";
import { state, tag } from "../state.js";
import { PENS, axis, fitted, valueAxis } from "./charts.js";
import { elementLabel } from "./naming.js";
import { opener } from "./opening.js";
import { badges, value } from "./readouts.js";
import { declared, titleOf } from "./wiring.js";

// Earlier shapes fade behind the present one, to show which way it moves.
const TRAILS = ["55", "33", "1c"];
const TRAIL_EVERY = 1500;
const FEW = 8;

/** Few elements are drawn as columns, since nothing says what lies between them. */
export function profile(name) {
  const { length, range } = declared(name);
  const columns = length <= FEW;
  const places = Array.from({ length }, (_, index) => index);
  const blank = places.map(() => null);
  const present = columns
    ? {
        paths: uPlot.paths.bars({ size: [0.55, 64] }),
        fill: `${PENS[0]}55`,
        width: 1,
        points: { show: false },
      }
    : { fill: `${PENS[0]}14`, width: 2, points: { show: length <= 30, size: 7 } };
  const trail = (alpha) => ({
    stroke: PENS[0] + alpha,
    width: 1,
    points: { show: false },
    show: !columns,
  });
  const canvas = h(".canvas", { role: "img", "aria-label": `Profile of ${name}` });
  const plot = fitted(
    canvas,
    {
      padding: [10, 16, 0, 0],
      cursor: { show: false },
      scales: {
        x: { time: false, range: columns ? [-0.5, length - 0.5] : [0, length - 1] },
        y: range ? { range } : {},
      },
      axes: [
        axis({
          size: 26,
          // An index as it is written, lest it be taken for the number of a bed or a port.
          values: (_, ticks) => ticks.map((index) => elementLabel(name, index) ?? `[${index}]`),
          incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000],
          grid: { show: false },
        }),
        valueAxis(),
      ],
      series: [
        {},
        ...TRAILS.map(trail),
        { stroke: PENS[0], fillTo: (it) => it.scales.y.min, ...present },
      ],
    },
    [places, ...TRAILS.map(() => blank), blank],
  );

  let [trails, keptAt, drawn] = [TRAILS.map(() => blank), 0];
  function draw() {
    const now = tag(name).value ?? blank;
    const key = `${state.status.time} ${now}`;
    if (key === drawn) return;
    drawn = key;
    if (now === blank) trails = TRAILS.map(() => blank);
    plot.setData([places, ...trails, now]);
    if (performance.now() - keptAt < TRAIL_EVERY) return;
    [trails, keptAt] = [[now, ...trails.slice(0, -1)], performance.now()];
  }

  const heading = opener(
    "button.row",
    { tag: name },
    h("span.name", titleOf(name), !columns && h("span.quiet", " · by element")),
    badges(name),
    value(name),
  );
  const attributes = { "--share": columns ? 1 : 2, "data-quality": () => tag(name).quality };
  return live(h("figure.profile", attributes, heading, canvas), draw);
}
