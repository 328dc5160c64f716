// The token travels in a header and never in a cookie, so no other site can act with it.

const TOKEN = "freqctl-token";

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token.trim());
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

// A valid token is printable ASCII. With other characters, `fetch` would fail as if the controller were down.
const sendable = (token) => token.replace(/[^ -~]+/g, encodeURI);

async function request(method, parts, query = {}, body = undefined) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  const url = `v1/${parts.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`;
  const headers = hasToken() ? { Authorization: `Bearer ${sendable(sessionStorage.getItem(TOKEN))}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  const response = await fetch(url, { method, headers, body, signal: AbortSignal.timeout(30_000) }).catch(() => {
    throw new Error("The controller does not answer. What is shown may be out of date.");
  });
  const reply = await response.json().catch(() => ({ detail: response.statusText }));
  if (!response.ok) throw Object.assign(new Error(reply.detail), { status: response.status });
  return reply;
}

export const get = (parts, query) => request("GET", parts, query);
export const post = (parts, body) => request("POST", parts, {}, JSON.stringify(body));

// For `catch`, where it is no fault that a thing is not there.
export function unlessMissing(error) {
  if (error.status !== 404) throw error;
  return null;
}

export async function all(kind) {
  const items = [];
  for (let marker = {}; marker; ) {
    const page = await get([kind], { limit: 5000, ...marker });
    items.push(...page[kind]);
    marker = page.next && { marker: page.next };
  }
  return items;
}
