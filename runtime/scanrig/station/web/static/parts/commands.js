// Gives commands, and tells the operator when one is refused.

import { post } from "../api.js";
import { refresh } from "../dom.js";
import { notices, notify } from "./widgets.js";

export { notices, notify };

// Longer than the gap in a double tap.
const SETTLES_IN = 800;
let settledAt = 0;

/** Wait for a request. If it is refused, show why and give undefined. */
export async function attempt(request) {
  notices.replaceChildren();
  try {
    return await request;
  } catch (refusal) {
    // With no answer, the command may have arrived all the same.
    const known = refusal.status > 0 && refusal.status < 500;
    notify(`${known ? "Refused" : "Not confirmed"}: ${refusal.message}`);
  }
}

/** Give a command, such as `{ do: "acknowledge" }`. Resolves to the change, if it was made. */
export const command = (body) => attempt(post("/api/commands", body));

/** Whether the rows may still be moving after a `steady` command. Its buttons are off meanwhile. */
export const settling = () => performance.now() < settledAt;

/** Give commands that move their own button away, so that a second tap would hit another's. */
export async function steady(...bodies) {
  settledAt = Infinity;
  refresh();
  for (const body of bodies) if (!(await command(body))) break;
  settledAt = performance.now() + SETTLES_IN;
  setTimeout(refresh, SETTLES_IN + 1);
}

/** Set a tag, `BLOCK.mode` or `BLOCK.PARAMETER`. */
export const set = (name, value) => command({ do: "set", name, value });
