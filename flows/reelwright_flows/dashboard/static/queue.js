import { find, inTurn, leave, onKeys, post, refreshWhile, select, step } from "./page.js";
import { Verdicts } from "./verdicts.js";

const view = JSON.parse(find("#queue").dataset.view);
const rows = () => [...document.querySelectorAll("[data-shot]")];
const current = () => document.activeElement.closest("[data-shot]");
const selectRow = (row) => row && select(row.querySelector("[data-step]"));

const verdicts = new Verdicts({ view, current, select: selectRow, advance: () => step(1) });
const move = (by) => () => {
  verdicts.forget();
  step(by);
};
onKeys({ j: move(1), k: move(-1), ...verdicts.keys });

// Coming back, the selection is the shot that was left, or the one that took its place. The window follows it.
history.scrollRestoration = "manual";
addEventListener("pagehide", () => {
  const left = { shot: current()?.dataset.shot, row: rows().indexOf(current()) };
  sessionStorage.setItem(location.href, JSON.stringify(left));
});
const cameBack = performance.getEntriesByType("navigation")[0].type !== "navigate";
const { shot, row = 0 } = (cameBack && JSON.parse(sessionStorage.getItem(location.href))) || {};
selectRow(rows().find((each) => each.dataset.shot === shot) ?? rows().slice(0, Math.max(row, 0) + 1).at(-1));

refreshWhile(() => find("[data-busy]"), 1);

addEventListener("click", ({ target }) => {
  if (target.id !== "undo") return;
  inTurn(async () => {
    const shots = Number(target.dataset.shots);
    const which = `${shots} rejected shot${shots === 1 ? "" : "s"}`;
    if (!confirm(`Put ${which} back to the source's pixels? This changes the masters.`)) return;
    await post("/undo", { narrowing: view, shots });
    leave(() => location.reload());
  });
});
