// The shop's front end. Only `logIn` would differ with Web3Auth's SDK.

/** @typedef {{ id: number, item: string }} Order */

let token = "";
let account = "";
let session = new AbortController();

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} text */
function say(text) {
  element("status").textContent = text;
}

/**
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 */
async function call(method, path, body) {
  const response = await fetch(path, {
    method,
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal: session.signal,
  });
  if (response.ok) return response;
  // With the SDK, call its `logout()` on a 401, or it keeps giving out the same token.
  const problem = await response.json();
  throw new Error(`Refused: ${problem.detail ?? problem.title} (${problem.code ?? problem.status}).`);
}

/** @param {Order} order */
function show(order) {
  if (element(`order-${order.id}`)) return;
  const line = Object.assign(document.createElement("li"), { id: `order-${order.id}`, textContent: order.item });
  element("orders").append(line);
}

// `EventSource` cannot send a header, so the feed is read with `fetch`.
async function watchOrders() {
  const feed = /** @type {ReadableStream} */ ((await call("GET", `/wallets/${account}/feed`)).body);
  (await (await call("GET", `/wallets/${account}/orders`)).json()).forEach(show);
  element("live").hidden = false;
  const reader = feed.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unread + chunk.value).split("\n");
    unread = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) show(JSON.parse(line.slice(5)));
  }
  element("live").hidden = true;
}

/** @param {string} user */
async function logIn(user) {
  session.abort();
  session = new AbortController();
  element("orders").replaceChildren();
  element("live").hidden = true;
  token = await (await call("POST", "/demo/login", user)).text();
  const me = await (await call("GET", "/me")).json();
  account = me.account;
  element("ban").hidden = !me.is_admin;
  say(`Logged in as ${account}.`);
  await watchOrders();
}

/**
 * @param {string} form
 * @param {(text: string) => Promise<unknown>} act
 */
function onSubmit(form, act) {
  element(form).addEventListener("submit", (event) => {
    event.preventDefault();
    const text = new FormData(/** @type {HTMLFormElement} */ (element(form))).get("text");
    act(String(text)).catch((error) => error.name === "AbortError" || say(error.message));
  });
}

onSubmit("login", logIn);
onSubmit("order", (item) => call("POST", `/wallets/${account || "nobody"}/orders`, { item }));
onSubmit("ban", (address) => call("PUT", `/admin/bans/${encodeURIComponent(address)}`).then(() => say("Banned.")));
onSubmit("logout", () => call("POST", "/logout-everywhere").then(() => say("Logged out everywhere.")));
