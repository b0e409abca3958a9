"use strict";

const body = document.querySelector("#results tbody");
const headings = [...document.querySelectorAll("#results th")];
const search = document.getElementById("search");
const rows = [...body.rows];
const texts = rows.map((row) => [...row.cells].map((cell) => cell.textContent).join("\n").toLowerCase());
// Numeric, so that chromosome 2 comes before chromosome 10.
const collator = new Intl.Collator("en", { numeric: true });

function filter() {
  const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  rows.forEach((row, index) => {
    row.hidden = !words.every((word) => texts[index].includes(word));
  });
  const [shown, all] = [rows.filter((row) => !row.hidden), rows].map((some) => some.length.toLocaleString("en"));
  document.getElementById("matches").value = words.length ? `${shown} of ${all} rows match` : "";
}

// Numbers sort by a key, which for a p-value is its logarithm: 1e-2000 is no float. Empty cells go last.
function sort(heading, column) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const numeric = heading.classList.contains("number");
  const keyed = rows.map((row) => [row, numeric ? row.cells[column].dataset.key : row.cells[column].textContent]);
  keyed.sort(([, a], [, b]) => (a && b ? sign * (numeric ? a - b : collator.compare(a, b)) : !a - !b));
  body.replaceChildren();
  body.append(...keyed.map(([row]) => row));
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

headings.forEach((heading, column) => heading.addEventListener("click", () => sort(heading, column)));
body.addEventListener("click", ({ target }) => {
  if (target.matches(".clipped") && target.scrollWidth > target.clientWidth) target.classList.add("whole");
});
search.addEventListener("input", filter);
search.hidden = false;
filter();
