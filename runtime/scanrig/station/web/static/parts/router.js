// Shows the page that the address names, as in "#/trends?tag=level".

import { h, refresh } from "../dom.js";
import { PAGES } from "../pages.js";
import { hasRole, state } from "../state.js";

const sheets = new Map();
let main;
let turn = 0;

/** The pages that this visitor gets on this station. */
export const offeredPages = () =>
  PAGES.filter(
    ({ role = "viewer", simulated, offered }) =>
      hasRole(role) && (!simulated || state.project.simulated) && (!offered || offered(state.project)),
  );

export function currentPage() {
  const [id] = location.hash.slice(2).split("?");
  return offeredPages().find((page) => page.id === id) ?? PAGES[0];
}

/** The element that holds the page. */
export function outlet() {
  main = h("main", { tabindex: -1 });
  show();
  return main;
}

async function show() {
  const [page, mine] = [currentPage(), ++turn];
  let content;
  try {
    const [module] = await Promise.all([
      import(`../pages/${page.id}.js`),
      page.css && style(page.id),
    ]);
    if (mine !== turn) return;
    content = await module.render(new URLSearchParams(location.hash.split("?")[1]));
  } catch (error) {
    content = h("p.empty", `This page could not be shown (${error.message}). Reload to try again.`);
    reportError(error);
  }
  if (mine !== turn) return;
  document.title = `${page.title} · ${state.project.name}${state.project.simulated ? " (simulation)" : ""}`;
  main.setAttribute("aria-label", page.title);
  main.replaceChildren(content);
  main.scrollTop = 0;
  refresh();
}

function style(id) {
  if (!sheets.has(id)) {
    const href = `/static/pages/${id}.css`;
    const load = (onload, fail) => {
      const onerror = () => fail(new Error(`${href} did not load`));
      document.head.append(h("link", { rel: "stylesheet", href, onload, onerror }));
    };
    sheets.set(id, new Promise(load));
  }
  return sheets.get(id);
}

addEventListener("hashchange", () => main?.isConnected && show());
