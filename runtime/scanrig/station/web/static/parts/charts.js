// What trends and profiles share: pens, axes, and a uPlot that fits its element.

import { short } from "../format.js";

// Muted, and clear of the colours that mean an alarm or bad quality.
export const PENS = [
  "#1f4e79",
  "#2f8f6b",
  "#9a7444",
  "#7866b5",
  "#3d9cc4",
  "#22272d",
  "#87923f",
  "#8a949f",
];

const FONT = `12px ${getComputedStyle(document.documentElement).getPropertyValue("--font")}`;

/** The options of an axis. */
export const axis = (more) => ({
  font: FONT,
  stroke: "#515b67",
  grid: { stroke: "#dde1e6", width: 1 },
  ticks: { show: false },
  gap: 6,
  ...more,
});

export const valueAxis = (more) =>
  axis({ size: 64, space: 21, values: (plot, ticks) => ticks.map(short), ...more });

/** A uPlot that fills `element`, and ends when that leaves the page. */
export function fitted(element, options, data) {
  const plot = new uPlot(
    { width: 300, height: 100, legend: { show: false }, ...options },
    data,
    element,
  );
  const observer = new ResizeObserver(([{ contentRect }]) => {
    const [width, height] = [contentRect.width, contentRect.height].map(Math.floor);
    if (width && height) plot.setSize({ width, height });
    if (element.isConnected) return;
    observer.disconnect();
    plot.destroy();
  });
  observer.observe(element);
  return plot;
}
