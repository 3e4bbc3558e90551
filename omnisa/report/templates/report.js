for (const header of document.querySelectorAll("th")) {
  header.addEventListener("click", () => {
    const numeric = header.classList.contains("number");
    const before = header.getAttribute("aria-sort");
    const rising = before ? before === "descending" : !numeric;
    for (const other of header.parentElement.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", rising ? "ascending" : "descending");
    const body = header.closest("table").tBodies[0];
    const rows = [...body.rows].sort((first, second) => {
      const [a, b] = [first, second].map((row) => row.cells[header.cellIndex]);
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      const order = numeric
        ? a.dataset.order - b.dataset.order
        : a.textContent.localeCompare(b.textContent, undefined, { numeric: true });
      return rising ? order : -order;
    });
    body.append(...rows);
  });
}

addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details:not(.bulky)")) details.open = true;
});
