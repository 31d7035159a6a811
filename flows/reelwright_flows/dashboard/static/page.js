// What every page has: keys, requests that explain their failures, and regions that refresh.

export const find = (selector) => document.querySelector(selector);

const PASSING_MILLISECONDS = 4000;

// It stays until it is clicked, unless it is `passing`.
export function complain(error, passing = false) {
  const toast = Object.assign(find("#toast"), { textContent: error.message, hidden: false });
  toast.onclick = () => (toast.hidden = true);
  if (passing) setTimeout(() => toast.textContent === error.message && toast.click(), PASSING_MILLISECONDS);
}

export async function request(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error("The dashboard does not answer. Is it still running?");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw Object.assign(new Error(body.error ?? `The dashboard answered ${response.status}. Reload the page.`), { body });
}

let saves = Promise.resolve(true);
let unsaved = 0;
let departure = null;

// Runs `save` after those before it, so that the server hears of decisions in the order in which they were made.
export function inTurn(save) {
  const earlier = saves;
  const alone = !unsaved++;
  saves = earlier.then(async (allSaved) => {
    try {
      await save();
      return alone || allSaved;
    } catch (error) {
      complain(error);
      return false;
    } finally {
      unsaved--;
    }
  });
}

export const leaving = () => departure !== null;

// Goes to another page once all decisions are saved. If one is refused the page stays, to show why.
export async function leave(go) {
  const own = (departure = {});
  const allSaved = !unsaved || (await saves);
  if (departure !== own) return;
  if (!allSaved) return stay();
  own.begun = true;
  go();
}

export function stay() {
  if (departure?.begun) window.stop(); // any sooner it would cut off the saves too
  departure = null;
}

addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
addEventListener("pageshow", (event) => event.persisted && location.reload());
addEventListener("click", (event) => {
  const [link, button] = [event.target.closest("a[href]:not([download])"), event.target.closest("button")];
  if (button && event.detail) button.blur(); // or Space would press it again
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.defaultPrevented) return;
  event.preventDefault();
  leave(() => location.assign(link.href));
});

export async function post(address, body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return (await request(address, options)).json();
}

// Whether all of it lies between the window's top and the key bar.
export function onScreen(element) {
  const { top, bottom } = element.getBoundingClientRect();
  return top >= -1 && bottom <= innerHeight - find(".keys").offsetHeight + 1;
}

export function onKeys(actions) {
  const all = { q: () => leave(() => location.assign("/queue")), "/": () => find("[type=search]")?.focus(), ...actions };
  addEventListener("keydown", (event) => {
    const shortcut = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
    const pressing = event.key === " " && event.target.matches("button:focus-visible");
    if (event.target.matches("[type=search]")) {
      if (event.key === "Escape") event.target.blur();
      return;
    }
    const action = all[event.key] ?? all[event.key.toLowerCase()];
    if (!action || shortcut || pressing) return;
    event.preventDefault();
    Promise.resolve(action(event)).catch(complain);
  });
}

export function select(target) {
  target.focus({ preventScroll: true });
  target.closest("li, tr").scrollIntoView({ block: "nearest" });
}

// Moves the focus along the page's rows, and on to the next page of them.
export function step(by) {
  const rows = [...document.querySelectorAll("[data-step]")];
  const current = rows.findIndex((row) => row.closest("li, tr").contains(document.activeElement));
  const target = rows[current < 0 ? 0 : current + by];
  if (target) select(target);
  else find(by > 0 ? ".pager [rel=next]" : ".pager [rel=prev]")?.click();
}

export const steppingKeys = { j: () => step(1), k: () => step(-1) };

const shown = new Map([...document.querySelectorAll("[data-live]")].map((region) => [region.id, region.outerHTML]));

// Fetches this page again, and swaps the regions that changed. None holds a field, so what is being typed stays.
export async function refresh(stillWanted = () => true) {
  const page = new DOMParser().parseFromString(await (await request(location.href)).text(), "text/html");
  for (const [id, html] of stillWanted() ? shown : []) {
    const fresh = page.getElementById(id);
    if (!fresh) return location.reload();
    if (fresh.outerHTML === html) continue;
    const focused = document.getElementById(id).querySelector("a:focus")?.href;
    shown.set(id, fresh.outerHTML);
    document.getElementById(id).replaceWith(fresh);
    [...fresh.querySelectorAll("a")].find((a) => a.href === focused)?.focus({ preventScroll: true });
  }
}

export function refreshWhile(wanted, seconds) {
  let failed = false;

  async function tick() {
    try {
      if (!document.hidden && wanted()) await refresh(() => !unsaved);
      if (failed) find("#toast").hidden = true;
      failed = false;
    } catch (error) {
      failed = true;
      complain(error);
    }
    setTimeout(tick, seconds * 1000);
  }
  setTimeout(tick, seconds * 1000);
}
