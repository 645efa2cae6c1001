// Requests to the station.

const TIMEOUT = 30_000;

/** A request that failed. `status` is 0 where there was no answer. */
export class Refusal extends Error {
  constructor(reason, status) {
    super(reason);
    this.status = status;
  }
}

/** Send JSON and give the answer's JSON, or throw a `Refusal` with the station's reason. */
export async function request(method, path, body) {
  let answer;
  try {
    answer = await fetch(path, {
      method,
      headers: body === undefined ? {} : { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(TIMEOUT),
    });
  } catch {
    throw new Refusal("the station did not answer", 0);
  }
  const content = await answer.json().catch(() => null);
  if (!answer.ok) throw new Refusal(content?.detail ?? answer.statusText, answer.status);
  return content;
}

/** A path with its query. A list repeats its key, and an absent value is left out. */
export function url(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([key, value]) =>
    [value ?? []].flat().map((one) => [key, one]),
  );
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

export const get = (path, query) => request("GET", url(path, query));
export const post = (path, body) => request("POST", path, body);
