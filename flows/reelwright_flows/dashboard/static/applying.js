// The buttons that have masters changed. The page is loaded again once that is done, since its pictures are old then.

import { find, inTurn, leave, post, refresh, refreshWhile } from "./page.js";

export function followApplying() {
  let waiting = Boolean(find("[data-busy]"));
  addEventListener("click", ({ target, detail }) => {
    if (!target.dataset.apply || detail > 1) return;
    inTurn(async () => {
      await post("/apply", JSON.parse(target.dataset.apply));
      await refresh();
      waiting = true;
    });
  });
  refreshWhile(() => {
    if (waiting && !find("[data-busy]")) leave(() => location.reload());
    return (waiting = Boolean(find("[data-busy]")));
  }, 1);
}
