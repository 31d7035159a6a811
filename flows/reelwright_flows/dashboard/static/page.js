// What every page has: keys, requests that explain their failures, and regions that refresh.

export const find = (selector) => document.querySelector(selector);

export function complain(error) {
  const toast = find("#toast");
  toast.textContent = error.message;
  toast.hidden = false;
  toast.onclick = () => (toast.hidden = true);
}

export async function request(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error("The dashboard does not answer. Is it still running?");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  throw new Error(body.error ?? `The dashboard answered ${response.status}. Reload the page.`);
}

export async function post(address, body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const answer = await (await request(address, options)).json();
  find("#toast").hidden = true;
  return answer;
}

export function onKeys(actions) {
  const all = { q: () => location.assign("/queue"), "/": () => find("[type=search]")?.focus(), ...actions };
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

// Moves the focus along the page's rows, and on to the next page of them.
export function step(by) {
  const rows = [...document.querySelectorAll("[data-step]")];
  const current = rows.findIndex((row) => row.closest("li, tr").contains(document.activeElement));
  const target = rows[current < 0 ? 0 : current + by];
  if (target) target.focus();
  else find(by > 0 ? ".pager [rel=next]" : ".pager [rel=prev]")?.click();
}

export const steppingKeys = { j: () => step(1), k: () => step(-1) };

// Fetches this page again every few seconds while `wanted()`, and swaps the regions that changed.
export function refreshWhile(wanted, seconds) {
  const shown = new Map([...document.querySelectorAll("[data-live]")].map((region) => [region.id, region.outerHTML]));
  let failed = false;

  async function refresh() {
    const page = new DOMParser().parseFromString(await (await request(location.href)).text(), "text/html");
    for (const [id, html] of shown) {
      const fresh = page.getElementById(id);
      if (!fresh) return location.reload();
      if (fresh.outerHTML === html || document.activeElement.matches("input")) continue;
      const focused = document.activeElement.getAttribute("href");
      shown.set(id, fresh.outerHTML);
      document.getElementById(id).replaceWith(fresh);
      [...fresh.querySelectorAll("a")].find((a) => a.getAttribute("href") === focused)?.focus({ preventScroll: true });
    }
  }

  async function tick() {
    try {
      if (!document.hidden && wanted()) await refresh();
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
