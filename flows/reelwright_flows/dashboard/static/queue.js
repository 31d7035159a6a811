import { complain, find, onKeys, post, refreshWhile, step, steppingKeys } from "./page.js";
import { verdictKeys } from "./verdicts.js";

const current = () => document.activeElement.closest("[data-shot]");
const last = () => !current()?.nextElementSibling;

// Decided shots leave this list and the later pages move up, so its end leads to this page again, not to the next.
function next() {
  const left = [...document.querySelectorAll("[data-standing]")].some((tag) => !tag.matches(`.${find("#queue").dataset.shows}`));
  if (current() && last() && left && find(".pager [rel=next]")) location.reload();
  else step(1);
}

onKeys({ ...steppingKeys, j: next, ...verdictKeys(current, next) });
find("[data-step]")?.focus({ preventScroll: true });
refreshWhile(() => find("[data-busy]"), 1);

addEventListener("click", ({ target }) => {
  if (target.id !== "undo" || !confirm("Put every rejected shot back to the source's pixels? Its master is rewritten.")) return;
  post("/undo", {}).then(() => location.reload(), complain);
});
