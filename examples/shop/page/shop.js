// The shop's front end. Only `logIn` would differ with Web3Auth's SDK.

/** @typedef {{ id: number, item: string }} Order */

let account = "";
/** @type {EventSource | undefined} */
let feed;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} text */
function say(text) {
  element("status").textContent = text;
}

/** @param {Error} error */
const complain = (error) => say(error.message);

/**
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @param {Record<string, string>} [headers]
 */
async function call(method, path, body, headers) {
  const response = await fetch(path, {
    method,
    headers: { "Content-Type": "application/json", ...headers },
    body: JSON.stringify(body),
  });
  if (response.ok) return response;
  // With the SDK, call its `logout()` on `expired_token` or `revoked_token`, or it keeps giving out
  // the same token.
  const problem = await response.json();
  throw new Error(`Refused: ${problem.detail ?? problem.title} (${problem.code ?? problem.status}).`);
}

/** @param {Order} order */
function show(order) {
  if (element(`order-${order.id}`)) return;
  const line = Object.assign(document.createElement("li"), { id: `order-${order.id}`, textContent: order.item });
  element("orders").append(line);
}

function watchOrders() {
  const source = new EventSource(`/wallets/${account}/feed`);
  const catchUp = async () => {
    const orders = await (await call("GET", `/wallets/${account}/orders`)).json();
    if (source.readyState !== EventSource.OPEN) return;
    orders.forEach(show);
    element("live").hidden = false;
  };
  source.onopen = () => catchUp().catch(complain);
  source.onmessage = ({ data }) => show(JSON.parse(data));
  source.onerror = () => {
    element("live").hidden = true;
    // It connects again when the feed ends, but gives up once it is refused, and does not say why.
    if (source.readyState !== EventSource.CLOSED) return;
    call("GET", "/me").then(() => say("The feed has stopped. Reload the page."), complain);
  };
  feed = source;
}

function leave() {
  feed?.close();
  account = "";
  element("orders").replaceChildren();
  element("live").hidden = true;
  element("ban").hidden = true;
}

async function enter() {
  const me = await (await call("GET", "/me")).json();
  leave();
  account = me.account;
  element("ban").hidden = !me.is_admin;
  say(`Logged in as ${account}.`);
  watchOrders();
}

/** @param {string} user */
async function logIn(user) {
  const token = await (await call("POST", "/demo/login", user)).text();
  // The reply sets the login cookie, which every later request carries.
  await call("POST", "/login", undefined, { Authorization: `Bearer ${token}` });
  await enter();
}

// This only clears the cookie, so it works for a banned user and after the token has expired.
async function logOut() {
  await call("POST", "/logout");
  leave();
  say("Logged out.");
}

async function logOutEverywhere() {
  await call("POST", "/logout-everywhere");
  leave();
  say("Logged out everywhere.");
}

/**
 * @param {string} form
 * @param {(text: string) => Promise<unknown>} act
 */
function onSubmit(form, act) {
  element(form).addEventListener("submit", (event) => {
    event.preventDefault();
    const text = new FormData(/** @type {HTMLFormElement} */ (element(form))).get("text");
    act(String(text)).catch(complain);
  });
}

onSubmit("login", logIn);
onSubmit("order", (item) => call("POST", `/wallets/${account || "nobody"}/orders`, { item }));
onSubmit("ban", (address) => call("PUT", `/admin/bans/${encodeURIComponent(address)}`).then(() => say("Banned.")));
onSubmit("logout", logOut);
onSubmit("logout-everywhere", logOutEverywhere);
// The cookie of an earlier visit may still be good.
enter().catch(() => {});
