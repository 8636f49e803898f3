// Choosing, zooming and sorting. The page is whole without them, and no text is made into markup.
"use strict";
{
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  document.documentElement.classList.add("live");

  function choose(panel) {
    for (const one of all(".panel.shown, .chosen")) one.classList.remove("shown", "chosen");
    panel.classList.add("shown");
    document.getElementById(panel.dataset.also)?.classList.add("shown");
    for (const one of all(`.plan a[href="#${panel.id}"]`)) one.classList.add("chosen");
  }

  document.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#"]');
    const panel = link && document.getElementById(link.getAttribute("href").slice(1));
    if (!panel?.classList.contains("panel")) return;
    event.preventDefault();
    choose(panel);
    if (!link.closest("#explorer")) {
      const mark = document.querySelector(".chosen:not(.elsewhere)");
      (mark?.closest("figure") ?? panel).scrollIntoView();
    }
  });

  // Labels keep their size on the screen, so more of them have room as the plan grows.
  function thinLabels(svg, isWhole) {
    const frame = svg.getBoundingClientRect();
    const labels = all(".label", svg);
    const boxes = labels.map((label) => label.lastChild.getBoundingClientRect());
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const taken = [];
    labels.forEach((label, index) => {
      const box = boxes[index];
      const hasRoom = meet(box, frame) && !taken.some((other) => meet(box, other));
      if (hasRoom) taken.push(box);
      label.style.visibility = isWhole ? "" : hasRoom ? "visible" : "hidden";
    });
  }

  for (const figure of all(".zoomable")) {
    const svg = figure.querySelector("svg");
    const { width, height } = svg.viewBox.baseVal;
    let [x, y, zoom] = [0, 0, 1];

    const onPlan = (event) =>
      new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());

    function draw() {
      x = Math.min(0, Math.max(width * (1 - zoom), x));
      y = Math.min(0, Math.max(height * (1 - zoom), y));
      svg.querySelector(".world").setAttribute("transform", `translate(${x} ${y}) scale(${zoom})`);
      svg.style.setProperty("--shrink", 1 / zoom);
      const pixels = svg.dataset.zoom * zoom;
      const most = width / 5 / pixels;
      const bar = [5, 2, 1].map((n) => n * 10 ** Math.floor(Math.log10(most))).find((n) => n <= most);
      svg.querySelector(".bar path").setAttribute("d", `M0-5v5h${bar * pixels}v-5`);
      svg.querySelector(".bar text").textContent = `${+bar.toPrecision(1)} ${svg.dataset.unit}`;
      thinLabels(svg, zoom === 1);
    }

    function zoomAbout(point, factor) {
      const next = Math.min(64, Math.max(1, zoom * factor));
      x = point.x - ((point.x - x) * next) / zoom;
      y = point.y - ((point.y - y) * next) / zoom;
      zoom = next;
      draw();
    }

    for (const button of all("button", figure)) {
      const middle = { x: width / 2, y: height / 2 };
      button.addEventListener("click", () => zoomAbout(middle, +button.dataset.factor));
    }
    svg.addEventListener("wheel", (event) => {
      if (zoom === 1 && event.deltaY > 0) return; // the page scrolls on
      event.preventDefault();
      zoomAbout(onPlan(event), event.deltaY < 0 ? 1.25 : 0.8);
    }, { passive: false });

    let grabbed = null;
    svg.addEventListener("dragstart", (event) => event.preventDefault());
    svg.addEventListener("pointerdown", (event) => {
      grabbed = { at: onPlan(event), x, y };
    });
    svg.addEventListener("pointermove", (event) => {
      if (!grabbed || !event.buttons || zoom === 1) return;
      const now = onPlan(event);
      if (Math.hypot(now.x - grabbed.at.x, now.y - grabbed.at.y) < 4) return;
      svg.setPointerCapture(event.pointerId); // so that the drag ends in no click on a link
      [x, y] = [grabbed.x + now.x - grabbed.at.x, grabbed.y + now.y - grabbed.at.y];
      draw();
    });
    svg.addEventListener("pointerup", () => {
      grabbed = null;
    });
    addEventListener("beforeprint", () => zoomAbout({ x: 0, y: 0 }, 0));
  }

  const names = new Intl.Collator("en", { numeric: true });
  for (const header of all(".sortable th")) {
    header.tabIndex = 0;
    header.addEventListener("keydown", (event) => event.key === "Enter" && header.click());
    header.addEventListener("click", () => {
      const isNumber = header.classList.contains("number");
      const before = header.getAttribute("aria-sort");
      const falls = before ? before === "ascending" : isNumber;
      for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
      header.setAttribute("aria-sort", falls ? "descending" : "ascending");
      const text = (row) => row.cells[header.cellIndex].textContent;
      const number = (row) => (text(row) === "unbounded" ? Number.MAX_VALUE : parseFloat(text(row)));
      const sign = falls ? -1 : 1;
      const order = isNumber
        ? (a, b) => isNaN(number(a)) - isNaN(number(b)) || sign * (number(a) - number(b)) || 0
        : (a, b) => sign * names.compare(text(a), text(b));
      const body = header.closest("table").tBodies[0];
      for (const row of [...body.rows].sort(order)) body.append(row);
    });
  }
}
