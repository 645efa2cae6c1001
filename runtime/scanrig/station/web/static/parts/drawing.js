// A mimic's drawing: its elements, and how a bound one looks. The station has already reduced the
// file to what is harmless. It lives in a shadow tree, so that its ids and styles are its own.

import { s } from "../dom.js";
import { short } from "../format.js";

/** @typedef {[string, Record<string, string>, (Shape | string)[]]} Shape */
/** @typedef {{ root: Shape, rules: string[], width: number, height: number }} Drawing */
/** @typedef {{ x: number, y: number, width: number, height: number }} Box */

const SVG = "http://www.w3.org/2000/svg";
const XML = "http://www.w3.org/XML/1998/namespace";
// Up to so many elements are drawn as dots, since nothing says what lies between them.
const FEW = 8;
// The size of a profile's lettering, as a share of the drawing's width.
const LETTERING = 1 / 56;

// The marks are attributes, which a drawing cannot have of its own. In a layer, what is important
// wins over all that the drawing's sheets say.
const LOOKS = `@layer station {
  :host > svg { display: block !important; width: 100% !important; height: 100% !important; }
  [data-absent], [data-visible="off"], [data-liquid] text { display: none !important; }
  [data-visible="unknown"] { opacity: 0.2 !important; }
  [data-replaced] { opacity: 0 !important; }
  [data-state="on"] { --body: #fff; }
  [data-state="off"] { --body: #59636f; }
  [data-state="unknown"] { --body: var(--bad-tint); }
  [data-state], [data-state] :not(text, tspan) { fill: var(--body) !important; }
  [data-state] :is(text, tspan) { fill: var(--ink) !important; }
  [data-state="off"] text { stroke: var(--panel) !important; stroke-width: 0.3em; paint-order: stroke; }
  [data-state="off"] :not(text, tspan) { stroke: #2b333d !important; }
  [data-state="unknown"], [data-state="unknown"] :not(text, tspan) { stroke: var(--bad) !important; }
  [data-flow="on"], [data-flow="on"] * { stroke: #59636f !important; }
  [data-flow="off"], [data-flow="off"] * { stroke: #c2c8d0 !important; }
  [data-flow="unknown"], [data-flow="unknown"] * {
    stroke: #c2c8d0 !important;
    stroke-dasharray: 6 5 !important;
  }
  [data-liquid], [data-liquid] * { fill: var(--normal) !important; }
  [data-liquid="unknown"], [data-liquid="unknown"] * { fill: var(--bad-tint) !important; }
  [data-doubted], [data-doubted] * { fill: var(--bad) !important; }
  [data-pen] { fill: none !important; stroke: none !important; stroke-linejoin: round; }
  [data-pen="area"] { fill: var(--normal) !important; opacity: 0.55; }
  [data-pen="line"], [data-pen="dots"] { stroke: var(--live) !important; stroke-linecap: round; }
  [data-pen="wanted"] { stroke: var(--quiet) !important; }
  [data-pen="scale"] { fill: var(--quiet) !important; font-family: var(--font); text-anchor: end; }
}`;

/**
 * Draw into `host`, and give the elements in the order by which bindings number them.
 * @param {HTMLElement} host
 * @param {Drawing} drawing
 */
export function draw(host, drawing) {
  /** @type {SVGGraphicsElement[]} */
  const elements = [];
  /** @param {Shape} shape */
  function build([name, attributes, children]) {
    const element = /** @type {SVGGraphicsElement} */ (document.createElementNS(SVG, name));
    elements.push(element);
    for (const [key, value] of Object.entries(attributes)) {
      // The page's policy forbids the attribute, but not the object behind it.
      if (key === "style") element.style.cssText = value;
      else element.setAttributeNS(key === "xml:space" ? XML : null, key, value);
    }
    for (const child of children) element.append(typeof child === "string" ? child : build(child));
    return element;
  }
  const [own, looks] = [new CSSStyleSheet(), new CSSStyleSheet()];
  own.replaceSync(drawing.rules.join("\n"));
  looks.replaceSync(LOOKS);
  const tree = host.attachShadow({ mode: "open" });
  tree.adoptedStyleSheets = [own, looks];
  tree.append(build(drawing.root));
  return elements;
}

/**
 * Put a real copy in place of each `use` in an element, since no style reaches into a clone.
 * Gives the element, which is a new one if it was a `use` itself.
 * @param {SVGGraphicsElement} element
 * @returns {SVGGraphicsElement}
 */
export function withoutClones(element) {
  if (!(element instanceof SVGUseElement)) {
    element.querySelectorAll("use").forEach(withoutClones);
    return element;
  }
  const tree = /** @type {ShadowRoot} */ (element.getRootNode());
  const original = tree.getElementById(element.href.baseVal.slice(1));
  if (!original) return element;
  /** @type {(name: string, like: Element, ...children: Node[]) => SVGGraphicsElement} */
  const renamed = (name, like, ...children) => {
    const copy = s(name, children);
    for (const it of like.attributes) {
      if (it.name !== "style") copy.setAttribute(it.name, it.value);
    }
    copy.style.cssText = /** @type {SVGElement} */ (like).style.cssText;
    return copy;
  };
  let copy = /** @type {Element} */ (original.cloneNode(true));
  if (original instanceof SVGSymbolElement) {
    copy = renamed("svg", original, ...copy.childNodes);
    for (const size of ["width", "height"]) {
      if (element.hasAttribute(size)) copy.setAttribute(size, element.getAttribute(size));
    }
  }
  const shift = `translate(${element.x.baseVal.value} ${element.y.baseVal.value})`;
  const group = renamed("g", element, s("g", { transform: shift }, copy));
  element.replaceWith(group);
  return withoutClones(group);
}

/**
 * Where a value lies between the ends of a range, from 0 to 1.
 * @param {number} value
 * @param {number[]} range
 */
const share = (value, [low, high]) => Math.min(Math.max((value - low) / (high - low), 0), 1);

/**
 * Make a shape fill from below. Gives the function that sets the level; null is an unknown one.
 * @param {SVGGraphicsElement} element
 * @param {number[]} range
 * @returns {(value: number | null) => void}
 */
export function level(element, range) {
  const liquid = s("g", element.cloneNode(true));
  element.after(liquid);
  return (value) => {
    const empty = value === null ? 0 : 100 * (1 - share(value, range));
    liquid.dataset.liquid = value === null ? "unknown" : "known";
    liquid.style.clipPath = `inset(${empty.toFixed(2)}% -10% -10%) fill-box`;
  };
}

/**
 * Plot values over a shape, from left to right. Gives the function that sets them.
 * @param {SVGGraphicsElement} element It must be in the page, to have a size.
 * @param {number[]} range
 * @param {boolean} wanted The values are a setpoint, and so are drawn dashed.
 * @returns {(values: number | number[] | null) => void}
 */
export function profile(element, range, wanted) {
  const { x, y, width, height } = element.getBBox();
  const across = /** @type {ShadowRoot} */ (element.getRootNode()).host.clientWidth;
  const matrix = element.getScreenCTM();
  const size = (across * LETTERING) / Math.hypot(matrix.a, matrix.b);
  /** @type {(pen: string, thickness: number) => SVGElement} */
  const path = (pen, thickness) => s("path", { "data-pen": pen, "stroke-width": thickness * size });
  const line = path(wanted ? "wanted" : "line", 0.2);
  if (wanted) line.setAttribute("stroke-dasharray", `${size / 2} ${size / 3}`);
  const [area, dots] = [path("area", 0), path("dots", 0.9)];
  /** @type {(value: number, at: number) => SVGElement} */
  const end = (value, at) =>
    s("text", { "data-pen": "scale", x: x - size / 2, y: at, "font-size": size }, short(value));
  const scale = s("g", end(range[1], y + 0.8 * size), end(range[0], y + height));
  const plot = s("g", area, line, dots, scale);
  element.after(plot);
  // Its transform may come from an attribute, a style or a sheet.
  const { a, b, c, d, e, f } = plot.getScreenCTM().inverse().multiply(matrix);
  plot.setAttribute("transform", `matrix(${[a, b, c, d, e, f]})`);

  return (values) => {
    const all = [values ?? []].flat();
    const few = all.length <= FEW;
    const points = all.map((value, index) => {
      const along = few ? (index + 0.5) / all.length : index / (all.length - 1);
      return `${x + along * width} ${y + (1 - share(value, range)) * height}`;
    });
    const curve = few ? "" : `M${points.join("L")}`;
    line.setAttribute("d", curve);
    area.setAttribute("d", curve && !wanted ? `${curve}V${y + height}H${x}z` : "");
    dots.setAttribute("d", few ? points.map((point) => `M${point}h0`).join("") : "");
    // A single value is a point on another's plot, which has the scale.
    scale.toggleAttribute("data-absent", !Array.isArray(values));
  };
}
