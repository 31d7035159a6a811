// The repairs and boxes of the frame at rest: a click on a repair rejects it, and a drag draws a box.

import { complain, find, inTurn, post, refresh, request } from "./page.js";

// Screen pixels. A speck is too small to hit, and a shorter drag is a slip.
const REACH = 5;

export class Marks {
  tool = null;
  #frame = null;
  #layer = find("#marks");
  #sought = new URL(location.href).searchParams.get("mark");

  constructor(shot) {
    this.shot = shot;
    addEventListener("click", ({ target, detail }) => {
      if (target.dataset.withdraw && detail < 2) this.#decide(target.dataset.withdraw, null);
    });
  }

  place([left, top, width, height]) {
    Object.assign(this.#layer.style, { left: `${left}px`, top: `${top}px`, width: `${width}px`, height: `${height}px` });
  }

  // Null while the picture moves.
  async show(frame) {
    if (frame !== this.#frame) this.#layer.replaceChildren();
    this.#frame = frame;
    if (frame === null) return;
    const marks = await (await request(`/marks?${new URLSearchParams({ film: this.shot.film, frame })}`)).json();
    if (frame === this.#frame) this.#layer.replaceChildren(...marks.map((mark) => this.#element(mark)));
  }

  choose(tool) {
    this.tool = tool === this.tool ? null : tool;
    for (const button of document.querySelectorAll("[data-tool]")) {
      button.setAttribute("aria-pressed", button.dataset.tool === this.tool);
    }
    this.#layer.parentElement.classList.toggle("drawing", Boolean(this.tool));
  }

  hover(point) {
    const under = this.tool ? null : this.#repairAt(point);
    for (const mark of this.#layer.children) mark.classList.toggle("under", mark === under);
    return Boolean(under);
  }

  tap(point) {
    const mark = this.#repairAt(point);
    if (!mark) return;
    mark.dataset.kind = "rejected";
    this.#decide(mark.dataset.id, "rejected");
  }

  draw(from, to, done) {
    const room = this.#layer.getBoundingClientRect();
    const span = (a, b, start, length) => [a, b].map((at) => Math.min(Math.max((at - start) / length, 0), 1)).sort((x, y) => x - y);
    const [left, right] = span(from.clientX, to.clientX, room.left, room.width);
    const [top, bottom] = span(from.clientY, to.clientY, room.top, room.height);
    find("#marks [data-id='']")?.remove();
    if (this.#frame === null || Math.min((right - left) * room.width, (bottom - top) * room.height) < REACH) return;
    this.#layer.append(this.#element({ id: "", kind: this.tool, place: [left, top, right - left, bottom - top] }));
    if (!done) return;
    const whole = this.tool === "protected" && find("#whole-shot").checked;
    const frames = { first_frame: whole ? this.shot.first : this.#frame, frame_count: whole ? this.shot.count : 1 };
    this.#save("/box", { ...frames, kind: this.tool, edges: [left, top, right, bottom] });
    this.choose(null);
  }

  #decide(id, verdict) {
    this.#save("/repairs/verdict", { repairs: { [id]: this.#frame ?? 0 }, verdict });
  }

  #save(address, body) {
    inTurn(async () => {
      await post(address, { film: this.shot.film, ...body }).finally(() => this.show(this.#frame).catch(complain));
      await refresh();
    });
  }

  // The smallest, where several overlap.
  #repairAt({ clientX: x, clientY: y }) {
    const near = ([, { left, top, right, bottom }]) => Math.max(left - x, x - right, top - y, y - bottom) <= REACH;
    const area = ([, { width, height }]) => width * height;
    const marks = [...this.#layer.querySelectorAll("[data-kind=repair], [data-kind=rejected]")];
    const [mark] = marks.map((each) => [each, each.getBoundingClientRect()]).filter(near).sort((a, b) => area(a) - area(b))[0] ?? [];
    return mark?.dataset.kind === "repair" ? mark : null;
  }

  #element({ id, kind, place }) {
    const [left, top, width, height] = place.map((share) => `${100 * share}%`);
    const mark = Object.assign(document.createElement("div"), { className: id === this.#sought ? "sought" : "" });
    Object.assign(mark.dataset, { id, kind });
    Object.assign(mark.style, { left, top, width, height });
    return mark;
  }
}
