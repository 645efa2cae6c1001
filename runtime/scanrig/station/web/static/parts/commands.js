// Gives commands, and tells the operator when one is refused.

import { post } from "../api.js";
import { h } from "../dom.js";
import { iconButton } from "./widgets.js";

const SHOWN_FOR = 12_000;

/** Where messages appear. The frame puts it on the page. */
export const notices = h(".notices", { role: "alert" });

/** Show a message for a while. */
export function notify(text) {
  const notice = h(
    ".notice",
    h("p", text),
    iconButton("close", "Dismiss", () => notice.remove()),
  );
  notices.replaceChildren(notice);
  setTimeout(() => notice.remove(), SHOWN_FOR);
}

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

/** Set a tag, `BLOCK.mode` or `BLOCK.PARAMETER`. */
export const set = (name, value) => command({ do: "set", name, value });
