"use strict";
// Cells are only ever read as text and moved, so nothing that a job printed can become markup.
const body = document.querySelector("tbody");
const headings = [...document.querySelectorAll("th")];
const rows = [...body.rows];
const collator = new Intl.Collator(undefined, { numeric: true });

// Seventeen digits make a column hard to read. The whole number stays in the tooltip, and is what sorts.
headings.forEach((heading, column) => {
  if (!heading.matches(".result.n")) return;
  for (const cell of rows.map((row) => row.cells[column])) {
    const number = Number(cell.textContent);
    if (/\.\d{7}/.test(cell.textContent) && Number.isFinite(number)) {
      cell.title = cell.textContent;
      cell.textContent = Math.abs(number) < 1e5 || Math.abs(number) > 1e15 ? number.toPrecision(6) : number.toFixed(1);
    }
  }
});

// Numbers, then text. Blanks and NaN go last in either direction.
function sortKey(text) {
  if (text === "" || text === "NaN") return { rank: 2 };
  const number = Number(text);
  return Number.isNaN(number) ? { rank: 1, text } : { rank: 0, number };
}

function compare(a, b) {
  if (a.rank === 0) return (a.number > b.number) - (a.number < b.number);
  return a.rank === 1 ? collator.compare(a.text, b.text) : 0;
}

headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = rows.map((row) => ({ row, ...sortKey(row.cells[column].title || row.cells[column].textContent) }));
    keyed.sort((a, b) => a.rank - b.rank || sign * compare(a, b));
    // Emptying it first spares the browser a search for each row that leaves.
    body.replaceChildren();
    body.append(...keyed.map(({ row }) => row));
  });
});

document.getElementById("filter").addEventListener("input", ({ target }) => {
  const words = target.value.toLowerCase().split(/\s+/).filter(Boolean);
  for (const row of rows) {
    const text = [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  document.getElementById("matches").textContent = words.length ? `${shown} of ${rows.length} rows` : "";
});
