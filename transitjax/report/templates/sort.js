for (const head of document.querySelectorAll(".sortable thead th")) {
  head.querySelector("button").addEventListener("click", () => {
    const body = head.closest("table").tBodies[0], falling = head.ariaSort !== "descending";
    const key = row => row.cells[head.cellIndex].dataset.sort, sign = falling ? -1 : 1;
    const compare = (a, b) => head.cellIndex ? a - b : a.localeCompare(b, undefined, {numeric: true});
    // Empty cells go last either way.
    body.append(...[...body.rows].sort((a, b) => !key(a) - !key(b) || sign * compare(key(a), key(b))));
    for (const other of head.parentNode.cells) other.ariaSort = null;
    head.ariaSort = falling ? "descending" : "ascending";
  });
}
// A closed section would be left off the paper.
addEventListener("beforeprint", () => {
  const closed = [...document.querySelectorAll("details:not([open])")];
  for (const each of closed) each.open = true;
  addEventListener("afterprint", () => closed.forEach(each => (each.open = false)), {once: true});
});
