// The pages, in the order of the menu.
//
// A page is pages/ID.js, which exports `render(query)`: it takes the URLSearchParams of
// "#/ID?…" and gives an element. With `css` it also has pages/ID.css. `icon` is a name in
// parts/icons.js, or the path data of a 24 × 24 outline; a page with none is not in the menu.
// `role` and `simulated` say who gets it, and where; `offered` says for which projects.

export const PAGES = [
  { id: "overview", title: "Overview", icon: "overview", css: true },
  { id: "trends", title: "Trends", icon: "trend", css: true },
  {
    id: "batches",
    title: "Batches",
    icon: "M9 3h6v4H9zM9 5H5v16h14V5h-4M8.5 12h7M8.5 16h5",
    css: true,
    offered: (project) => Object.keys(project.sequences).length > 0,
  },
  { id: "alarms", title: "Alarms", icon: "bell" },
  { id: "tags", title: "Tags", icon: "tag" },
  {
    id: "lab",
    title: "Lab",
    icon: "M9 3h6M10 3v6l-5.5 10a1.4 1.4 0 0 0 1.2 2h12.6a1.4 1.4 0 0 0 1.2-2L14 9V3M7 15h10",
    css: true,
  },
  { id: "log", title: "Log", icon: "list" },
  { id: "system", title: "System", icon: "chip" },
  {
    id: "instructor",
    title: "Instructor",
    icon: "M4 7h9M17 7h3M15 4v6M4 17h3M11 17h9M9 14v6",
    css: true,
    role: "engineer",
    simulated: true,
  },
  {
    id: "exercises",
    title: "Exercises",
    icon: "M2 9l10-5 10 5-10 5zM6 11.5V16c3 3 9 3 12 0v-4.5M22 9v6",
    css: true,
    role: "operator",
    simulated: true,
  },
  { id: "debrief", title: "Debrief", css: true, role: "operator", simulated: true },
  { id: "api", title: "API", css: true },
];
