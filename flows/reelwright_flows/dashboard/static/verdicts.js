import { complain, find, post } from "./page.js";

// Stores a verdict on the shot that `holder` shows. Null withdraws it.
async function decide(holder, verdict) {
  const { standing, label, counts } = await post("/verdict", { ...JSON.parse(holder.dataset.shot), verdict });
  Object.assign(holder.querySelector("[data-standing]"), { className: `tag ${standing}`, textContent: label });
  for (const button of holder.querySelectorAll("[data-verdict]")) {
    button.setAttribute("aria-pressed", button.dataset.verdict === verdict);
  }
  for (const count of document.querySelectorAll("[data-count]")) {
    count.textContent = counts[count.dataset.count].toLocaleString("en");
  }
  find("#undo")?.toggleAttribute("hidden", !counts.rejected);
}

// Wires up the buttons and returns the keys. `current` finds the shot in hand; `advance` moves on from it.
export function verdictKeys(current, advance) {
  addEventListener("click", ({ target }) => {
    if (!target.matches("[data-verdict]")) return;
    const withdrawing = target.getAttribute("aria-pressed") === "true";
    decide(target.closest("[data-shot]"), withdrawing ? null : target.dataset.verdict).catch(complain);
  });
  // Keys pressed quickly take their turn, so that each lands on the shot that the one before moved on to.
  let turn = Promise.resolve();
  const key = (verdict) => (event) => {
    if (event.repeat) return;
    turn = turn
      .then(async () => {
        const holder = current();
        if (!holder?.querySelector("[data-verdict]")) return;
        await decide(holder, verdict);
        if (verdict && holder === current()) advance();
      })
      .catch(complain);
  };
  return { a: key("accepted"), r: key("rejected"), u: key(null) };
}
