// Builds elements. Text only ever becomes text nodes, so no name or description can be markup.
//
//   h("button.primary", { onclick: go, disabled: () => busy }, "Go ", () => count)
//
// An attribute or a child that is a function is live: `refresh` asks it again for as long as its
// element is in the page. So a page has nothing to unsubscribe from.

const updates = new WeakMap();

/** Call `update` now, and at every refresh while the element is in the page. */
export function live(element, update) {
  updates.set(element, [...(updates.get(element) ?? []), update]);
  element.setAttribute("data-live", "");
  update();
  return element;
}

/** Bring the page up to date. Every frame from the station does this. */
export function refresh() {
  for (const element of document.querySelectorAll("[data-live]")) {
    // A parent comes first, and may just have removed it.
    if (!element.isConnected) continue;
    try {
      for (const update of updates.get(element)) update();
    } catch (error) {
      reportError(error);
    }
  }
}

let pending;

/** Refresh once what is waiting has been dealt with, however often this is called before. */
export function refreshSoon() {
  pending ??= setTimeout(() => {
    pending = undefined;
    refresh();
  });
}

/** An HTML element, from "tag.class.class", optional attributes, and children. */
export function h(selector, ...content) {
  return build((tag) => document.createElement(tag), selector, content);
}

/** The same for SVG. */
export function s(selector, ...content) {
  const create = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  return build(create, selector, content);
}

/** Keep one child for each item. A child stays, and keeps the focus, while its key does. */
export function each(parent, items, child, keyOf = (item) => item) {
  let known = new Map();
  return live(parent, () => {
    const wanted = new Map();
    for (const item of items()) {
      const key = keyOf(item);
      wanted.set(key, known.get(key) ?? child(item));
    }
    for (const [key, node] of known) if (!wanted.has(key)) node.remove();
    let place = parent.firstChild;
    for (const node of wanted.values()) {
      if (node === place) place = place.nextSibling;
      else parent.insertBefore(node, place);
    }
    known = wanted;
  });
}

/** Build the parent's content anew whenever the key changes. A false key leaves it empty. */
export function when(parent, key, content) {
  return live(
    parent,
    onChange(key, (value) => parent.replaceChildren(...present([value && content(value)]))),
  );
}

/** A function that passes `read()` on to `write`, unless it is the same as last time. */
export function onChange(read, write) {
  let last = Symbol();
  return () => {
    const value = read();
    if (!Object.is(value, last)) write((last = value));
  };
}

function build(create, selector, content) {
  const [tag, ...classes] = selector.split(".");
  const element = create(tag || "div");
  element.classList.add(...classes);
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  for (const child of present(content)) {
    if (typeof child !== "function") element.append(child);
    else {
      const text = element.appendChild(new Text());
      live(
        element,
        onChange(child, (value) => (text.data = isAbsent(value) ? "" : value)),
      );
    }
  }
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (typeof value !== "function") setAttribute(element, name, value);
    else
      live(
        element,
        onChange(value, (now) => setAttribute(element, name, now)),
      );
  }
  return element;
}

function setAttribute(element, name, value) {
  // The page's policy forbids style attributes; "--name" sets a custom property instead.
  if (name.startsWith("--")) element.style.setProperty(name, value);
  else if (name.startsWith("aria-") && typeof value === "boolean")
    element.setAttribute(name, value);
  else if (isAbsent(value)) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
}

const isAbsent = (value) => value === undefined || value === null || value === false;
const present = (children) => children.flat(Infinity).filter((it) => !isAbsent(it) && it !== "");
