// The API's reference, drawn from its OpenAPI description.

import { get } from "../api.js";
import { h } from "../dom.js";
import { card } from "../parts/widgets.js";

export async function render() {
  const description = await get("/api/openapi.json");
  const groups = new Map();
  for (const [path, methods] of Object.entries(description.paths)) {
    for (const [method, operation] of Object.entries(methods)) {
      const group = operation.tags?.[0] ?? "Other";
      groups.set(group, [
        ...(groups.get(group) ?? []),
        route(method, path, operation, description),
      ]);
    }
  }
  const about = h(
    "p.padded",
    "Bodies are JSON. Where users are defined, send HTTP Basic authentication. The WebSocket at ",
    h("code", "/api/live"),
    " sends the tags and the status whenever they change.",
  );
  const download = h("a.button", { href: "/api/openapi.json" }, "openapi.json");
  return h(
    ".page",
    card(`${description.info.title} ${description.info.version}`, about, download),
    [...groups].map(([group, routes]) => card(group, routes)),
  );
}

function route(method, path, operation, { components }) {
  const resolve = (schema) => components.schemas[schema.$ref?.split("/").pop()] ?? schema;
  const body = operation.requestBody?.content["application/json"].schema;
  const query = (operation.parameters ?? []).filter((it) => it.in === "query");
  const line = (code, text) => h("li", h("code", code), " ", h("span.quiet", text));
  return h(
    ".route",
    h("span.mode", method),
    h("code.path", path),
    h(
      "div",
      h("p", operation.description),
      h(
        "ul",
        query.map((it) => line(`${it.name}=${typeOf(it.schema)}`, it.description)),
        body && (body.oneOf ?? [body]).map(resolve).map((it) => line(shape(it), it.description)),
      ),
    ),
  );
}

function shape({ properties = {}, required = [] }) {
  const field = ([key, schema]) =>
    `"${key}"${required.includes(key) || "const" in schema ? "" : "?"}: ${typeOf(schema)}`;
  return `{${Object.entries(properties).map(field).join(", ")}}`;
}

function typeOf(schema) {
  if ("const" in schema) return JSON.stringify(schema.const);
  if (schema.enum) return schema.enum.map((it) => JSON.stringify(it)).join(" | ");
  if (schema.anyOf)
    return schema.anyOf
      .filter((it) => it.type !== "null")
      .map(typeOf)
      .join(" | ");
  if (Array.isArray(schema.type)) return schema.type.join(" | ");
  return schema.type === "array" ? `${typeOf(schema.items)}…` : (schema.type ?? "any");
}
