// The pages, in the order of the menu.
//
// A page is pages/ID.js, which exports `render(query)`: it takes the URLSearchParams of
// "#/ID?…" and gives an element. With `css` it also has pages/ID.css. `icon` is a name in
// parts/icons.js, or the path data of a 24 × 24 outline; a page with none is not in the menu.
// `role` and `simulated` say who gets it, and where.

export const PAGES = [
  { id: "overview", title: "Overview", icon: "overview", css: true },
  { id: "trends", title: "Trends", icon: "trend", css: true },
  { id: "alarms", title: "Alarms", icon: "bell" },
  { id: "tags", title: "Tags", icon: "tag" },
  { id: "log", title: "Log", icon: "list" },
  { id: "system", title: "System", icon: "chip" },
  { id: "api", title: "API", css: true },
];
