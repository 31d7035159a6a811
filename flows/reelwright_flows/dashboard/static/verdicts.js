// Verdicts on shots. A key acts at once on the shot that is on the screen, however long saving takes.

import { complain, find, inTurn, leave, leaving, onScreen, post, stay } from "./page.js";

const LAST = "reelwright-last-verdict";
// Nobody has looked at a new page this soon after the key that led to it.
const GLANCE_MILLISECONDS = 700;

function showButtons(holder, verdict) {
  for (const button of holder.querySelectorAll("[data-verdict]")) {
    if (button.dataset.verdict) button.setAttribute("aria-pressed", button.dataset.verdict === verdict);
    else button.disabled = !verdict;
  }
}

function show(holder, { verdict, standing, label, counts }) {
  holder.dataset.seen = verdict ?? "";
  Object.assign(holder.querySelector("[data-standing]"), { className: `tag ${standing}`, textContent: label });
  showButtons(holder, verdict);
  for (const count of document.querySelectorAll("[data-count]")) {
    count.textContent = counts[count.dataset.count].toLocaleString("en");
  }
  find("#undo")?.toggleAttribute("hidden", !counts.rejected);
  find("#undo")?.setAttribute("data-shots", counts.rejected);
}

export class Verdicts {
  #page;
  #last = null; // the shot that a verdict has just moved on from: `u` means that one
  #carried = JSON.parse(sessionStorage.getItem(LAST)); // the same, from the page before

  // `page` has current() and advance(), and may have select(holder), seen() and the queue's view.
  constructor(page) {
    this.#page = { select() {}, seen: onScreen, ...page };
    sessionStorage.removeItem(LAST);
    addEventListener("pointerdown", () => this.forget());
    addEventListener("click", ({ target }) => {
      if (!target.matches("[data-verdict]")) return;
      stay();
      this.#page.select(target.closest("[data-shot]"));
      this.#save(target.closest("[data-shot]"), target.dataset.verdict || null);
    });
  }

  get keys() {
    const once = (action) => (event) => event.repeat || action();
    return { a: once(() => this.#judge("accepted")), r: once(() => this.#judge("rejected")), u: once(() => this.#withdraw()) };
  }

  forget() {
    this.#last = this.#carried = null;
    sessionStorage.removeItem(LAST);
  }

  #judge(verdict) {
    const holder = this.#page.current();
    if (leaving() || !holder?.querySelector("[data-verdict]")) return;
    const soon = (since) => Date.now() - since < GLANCE_MILLISECONDS;
    if (holder === this.#last?.holder && soon(this.#last.at)) return; // there was no shot to move on to
    if (!this.#page.seen(holder) || (this.#carried && soon(this.#carried.at))) {
      this.#page.select(holder);
      return complain(new Error("That key came before this shot was on the screen, so nothing was stored."), true);
    }
    this.forget();
    this.#last = { holder, at: Date.now() };
    this.#save(holder, verdict);
    this.#page.advance();
    if (leaving()) sessionStorage.setItem(LAST, JSON.stringify({ shot: holder.dataset.shot, verdict, at: Date.now() }));
  }

  #withdraw() {
    const [holder, carried] = [this.#last?.holder ?? this.#page.current(), this.#carried];
    const meant = this.#last || (holder && this.#page.seen(holder));
    this.forget();
    stay();
    if (carried) {
      inTurn(() => post("/verdict", { ...JSON.parse(carried.shot), verdict: null, seen: carried.verdict }));
      leave(() => history.back());
    } else if (holder?.querySelector("[data-verdict]")) {
      this.#page.select(holder);
      if (meant) this.#save(holder, null);
    }
  }

  #save(holder, verdict) {
    const given = Date.now();
    showButtons(holder, verdict);
    inTurn(async () => {
      const seen = holder.dataset.seen || null;
      // The second half of a double click must not overrule a verdict that the first half brought to light.
      if (given < Number(holder.dataset.refused) + GLANCE_MILLISECONDS) return showButtons(holder, seen);
      try {
        show(holder, await post("/verdict", { ...JSON.parse(holder.dataset.shot), verdict, seen, narrowing: this.#page.view }));
      } catch (error) {
        holder.dataset.refused = Date.now();
        if (error.body?.standing) show(holder, error.body);
        else showButtons(holder, seen);
        sessionStorage.removeItem(LAST);
        throw error;
      }
    });
  }
}
