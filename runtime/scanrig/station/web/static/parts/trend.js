// A trend: lanes of pens over one time axis, from the historian and then live.

import { h, live, onChange, refreshSoon } from "../dom.js";
import { moment } from "../format.js";
import { state } from "../state.js";
import { lane } from "./lane.js";
import { Samples, present } from "./samples.js";

const CURSOR_STEPS = 100;
const [PIXELS, LONGEST_PAUSE] = [1000, 2000];

/**
 * `lanes` is a list of lists of pens, as lanes.js makes them. `period()` gives `{ span, end }` in
 * seconds; with no `end` the trend follows the present. `zoom(start, end)` hears of a drag.
 * A `comparison` lays earlier batches underneath. It fills a flex container.
 */
export function trend(lanes, period, zoom, comparison) {
  if (!lanes.length) return h("p.empty", "No tags to show.");
  const samples = new Samples(lanes.flat());
  let cursor, nearest;

  const host = {
    rows: [],
    breaks: [],
    window: [0, 1],
    zoom,
    earlier: (pen) => comparison?.curvesOf(pen) ?? [],
    point(time) {
      const distance = (row) => Math.abs(row.time - time);
      const closer = (best, row) => (!best || distance(row) < distance(best) ? row : best);
      const [before, row] = [
        nearest,
        time === undefined ? undefined : host.rows.reduce(closer, undefined),
      ];
      [cursor, nearest] = [time, row];
      if (row !== before) refreshSoon();
    },
    reading(place) {
      if (!nearest && !isPast()) return [present(samples.pens[place])];
      const row = described();
      return row ? [row.low[place], row.high[place]] : [null];
    },
  };
  const isPast = () => period().end !== undefined;
  // The legend tells of the row under the cursor, or else of the last one in view.
  function described() {
    const { span, end } = period();
    return nearest ?? host.rows.findLast((row) => row.time <= end && row.time >= end - span);
  }
  function legendTime() {
    if (!nearest && !isPast()) return state.connected && "now";
    return moment(described()?.time ?? period().end);
  }
  const charts = lanes.map((pens, at) =>
    lane(pens, lanes.slice(0, at).flat().length, at === lanes.length - 1, host),
  );
  charts[0].legend.append(h("time", legendTime));

  function moveCursor(event) {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    const [start, end] = host.window;
    const time = Math.min(
      Math.max((cursor ?? end) + (step * (end - start)) / CURSOR_STEPS, start),
      end,
    );
    for (const { plot } of charts) plot.setCursor({ left: plot.valToPos(time, "x"), top: 0 });
  }

  const hideCursor = () => charts.forEach(({ plot }) => plot.setCursor({ left: -10, top: -10 }));
  const element = h(
    ".trend",
    {
      role: "group",
      "aria-label": "Trend. The arrow keys move the cursor.",
      tabindex: 0,
      onkeydown: moveCursor,
      onblur: hideCursor,
    },
    charts.map((chart) => chart.element),
    h("p.problem", { hidden: () => !samples.problem || !state.connected }, () => samples.problem),
  );

  // Drawing is most of a page's work, so it waits until the pens have moved by about a pixel.
  function picture() {
    const { span, end } = period();
    const place = end ?? Math.round((PIXELS * state.status.time) / span);
    return [samples.version, comparison?.version, span, place, Math.floor(performance.now() / LONGEST_PAUSE)].join();
  }
  const redraw = onChange(picture, () => {
    host.rows = samples.rows;
    host.breaks = samples.breaks;
    for (const chart of charts) chart.draw();
  });
  return live(element, () => {
    const { span, end } = period();
    const last = end ?? state.status.time;
    host.window = [last - span, last];
    samples.cover(span, end);
    redraw();
  });
}
