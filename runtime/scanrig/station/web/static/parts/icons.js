// Outline icons on a 24 × 24 grid.

import { s } from "../dom.js";

const PATHS = {
  overview: "M4 4h9v9H4zM17 4h3v9h-3zM4 17h16v3H4z",
  trend: "M4 4v16h16M7 15l4-5 3 3 6-7",
  bell: "M5 17h14l-2-3v-4a5 5 0 0 0-10 0v4zM10 20h4",
  tag: "M4 4h8l8 8-8 8-8-8zM8.5 8.5h.01",
  list: "M9 6h11M9 12h11M9 18h11M4 6h1M4 12h1M4 18h1",
  chip: "M7 7h10v10H7zM10 3v4M14 3v4M10 17v4M14 17v4M3 10h4M3 14h4M17 10h4M17 14h4",
  sound: "M4 10v4h3l5 4V6l-5 4zM16 9a4 4 0 0 1 0 6M18.5 6a8 8 0 0 1 0 12",
  muted: "M4 10v4h3l5 4V6l-5 4zM16 9.5l5 5M21 9.5l-5 5",
  lock: "M6 11h12v9H6zM8.5 11V8a3.5 3.5 0 0 1 7 0v3",
  check: "M5 12.5l4.5 4.5L19 7",
  close: "M6 6l12 12M18 6L6 18",
  download: "M12 4v11M7.5 11l4.5 4.5 4.5-4.5M5 20h14",
  earlier: "M14 6l-6 6 6 6",
  later: "M10 6l6 6-6 6",
  plus: "M12 6v12M6 12h12",
  minus: "M6 12h12",
  user: "M12 12a4 4 0 1 0 0-8 4 4 0 0 0 0 8zM4.5 20a7.5 5.5 0 0 1 15 0",
  warning: "M12 4l9 16H3zM12 10v4.5M12 17.5h.01",
};

/** An icon by name, or from path data. It is decoration: put the words beside it. */
export function icon(name) {
  const attributes = { viewBox: "0 0 24 24", "aria-hidden": true };
  return s("svg.icon", attributes, s("path", { d: PATHS[name] ?? name }));
}
