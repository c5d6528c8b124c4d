// Fits equations and tables to the page, and works the sliders, the zoom, links and downloads.
"use strict";

const article = document.querySelector("article");
const all = (selector, root = article) => [...root.querySelectorAll(selector)];
const overflows = (box) => box.scrollWidth > box.clientWidth;
const isBlank = (cell) => !cell.textContent.trim() && !cell.querySelector("img");
const PRINTED = ".output:is(.stream, .stderr, .text_plain) pre";
const SMALLEST = 0.7; // a formula is shrunk no further than this; after that it scrolls

// As written if there is room, or else in pieces. A piece that is still too wide is shrunk.
function fitEquation(equation) {
  equation.classList.remove("narrow");
  equation.style.fontSize = "";
  if (!overflows(equation)) return;
  equation.classList.toggle("narrow", equation.querySelector(".in-pieces") !== null);
  for (let size = 0.95; overflows(equation) && size > SMALLEST - 0.01; size -= 0.05) {
    equation.style.fontSize = `${size}em`;
  }
}

// In running text too, a piece that is wider than its line is shrunk.
function fitInline(pieces) {
  pieces.forEach((piece) => (piece.style.fontSize = ""));
  const room = pieces.map((piece) => piece.closest("p, summary, div").clientWidth / piece.offsetWidth);
  pieces.forEach((piece, place) => {
    if (room[place] < 1) piece.style.fontSize = `${Math.max(SMALLEST, room[place] - 0.02)}em`;
  });
}

// As it is if there is room, or else with wrapped cells, or else as one card for each row.
// A table that cannot make cards has its words broken instead.
function fitTable(table) {
  const box = table.parentElement;
  table.classList.remove("tight", "cards", "squeezed");
  if (overflows(box)) table.classList.add("tight");
  if (!overflows(box)) return;
  if (table.dataset.hasHeadings) table.classList.replace("tight", "cards");
  else table.classList.add("squeezed");
}

// Blank cells at the start of a row mean "as above". A card stands alone, so it says what that is.
function repeatRowNames(table) {
  for (const row of all("tbody tr + tr", table)) {
    for (const cell of row.cells) {
      if (!isBlank(cell)) break;
      const name = document.createElement("span");
      name.className = "as-above";
      name.append(...row.previousElementSibling.cells[cell.cellIndex].cloneNode(true).childNodes);
      cell.append(name);
    }
  }
}

// A card repeats the heading of each column. Cells that span several have no one heading.
function labelCells(table) {
  const rows = [...(table.tHead?.rows ?? [])];
  if (!rows.length || table.querySelector("[rowspan], [colspan]")) return;
  table.dataset.hasHeadings = "yes";
  repeatRowNames(table);
  for (const cell of all("tbody :is(td, th)", table)) {
    const label = document.createElement("span");
    label.className = "column-name";
    for (const row of rows) label.append(...row.cells[cell.cellIndex].cloneNode(true).childNodes, " ");
    cell.classList.toggle("blank", isBlank(cell));
    cell.classList.toggle("long", cell.textContent.trim().length > 30);
    cell.prepend(label);
  }
}

// Printed sentences wrap. Columns would be garbled by that, so there is always room for them.
function wrapPrinted(text) {
  const rows = text.textContent.split("\n").filter((line) => /\S {2}|^ {2}/.test(line));
  const lines = document.createElement("div");
  lines.style.whiteSpace = "pre-wrap";
  if (rows.length > 1) lines.style.minWidth = `${Math.max(...rows.map((row) => row.length)) + 1}ch`;
  lines.append(...text.childNodes);
  text.append(lines);
}

function fitPrinted(text) {
  text.style.fontSize = "";
  if (!overflows(text)) return;
  const size = Math.max(SMALLEST, text.clientWidth / text.scrollWidth - 0.05);
  text.style.fontSize = `${size * parseFloat(getComputedStyle(text).fontSize)}px`;
}

function fitAll() {
  all(PRINTED).forEach(fitPrinted);
  fitInline(all(".unbroken"));
  all(".equation").forEach(fitEquation);
  all("table").forEach(fitTable);
}

// Whatever changes the article's size may spoil a fit: the window, a font, an opened cell.
function keepFitted() {
  const size = () => `${article.clientWidth} ${article.clientHeight}`;
  let fitted = size();
  const observer = new ResizeObserver(() => {
    if (size() === fitted) return;
    observer.disconnect(); // fitting changes the size too
    fitAll();
    fitted = size();
    requestAnimationFrame(() => observer.observe(article));
  });
  observer.observe(article);
}

function workSlider(slider) {
  const input = slider.querySelector("input");
  const frames = all(".frames > div", slider);
  const show = () => {
    frames.forEach((frame, place) => (frame.hidden = place !== input.valueAsNumber));
    const value = frames[input.valueAsNumber].dataset.value;
    slider.querySelector("output").textContent = value;
    input.setAttribute("aria-valuetext", value);
  };
  input.addEventListener("input", show);
  show();
}

function enlarge(image) {
  const dialog = document.createElement("dialog");
  dialog.className = "enlarged";
  const close = Object.assign(document.createElement("button"), { textContent: "Close" });
  const copy = Object.assign(new Image(), { src: image.src, alt: image.alt });
  // As large as fits the window. On a phone that is no gain, so there it is larger, and scrolls.
  const fitting = Math.min(innerWidth - 40, ((innerHeight - 40) * image.width) / image.height);
  copy.width = fitting > 1.2 * image.width ? fitting : (innerWidth < 700 ? 2.4 : 1.5) * image.width;
  dialog.append(close, copy);
  dialog.addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
}

function allowEnlarging(image) {
  image.tabIndex = 0;
  image.classList.add("enlargeable");
  image.addEventListener("click", () => enlarge(image));
  image.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault(); // or the same key would press Close
    enlarge(image);
  });
}

// ?mark=12-20,31 marks those lines of a page of source.
function markLines() {
  for (const range of new URLSearchParams(location.search).get("mark")?.split(",") ?? []) {
    const [first, last = first] = range.split("-").map(Number);
    for (const number of all(".linenos")) {
      const line = Number(number.textContent);
      if (first <= line && line <= last) number.classList.add("marked");
    }
  }
}

// A link to a cell unfolds its code.
function unfoldTarget() {
  const target = document.querySelector(".cell-anchor:target");
  for (let cell = target?.nextElementSibling; cell?.matches(".cell"); cell = cell.nextElementSibling) {
    all("details", cell).forEach((code) => (code.open = true));
  }
}

// From disk, a file arrives by the script that downloads.py has put beside it.
function downloadFromDisk(link) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    const script = Object.assign(document.createElement("script"), { src: `${link.href}.js` });
    document.head.append(script);
  });
}

function saveFile(name, base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

// The sidebar is taller than a laptop's window, so bring this page's entry into view.
function showPlaceInSidebar() {
  const sidebar = document.querySelector(".sidebar-scroll");
  const entry = sidebar.querySelector(".current-page")?.getBoundingClientRect();
  if (entry?.bottom > innerHeight) sidebar.scrollBy({ top: entry.top - innerHeight / 2, behavior: "instant" });
}

async function start() {
  showPlaceInSidebar();
  all(".slider").forEach(workSlider);
  all("img:not(a img)").forEach(allowEnlarging);
  all(PRINTED).forEach(wrapPrinted);
  if (location.protocol === "file:") all("a[download]:not([href$='.pdf'], [href$='.png'])").forEach(downloadFromDisk);
  markLines();
  await new Promise((resolve) => addEventListener("load", resolve));
  await window.MathJax?.startup?.promise;
  all("table").forEach(labelCells);
  unfoldTarget();
  article.getBoundingClientRect(); // a layout asks for the fonts
  await document.fonts.ready;
  fitAll();
  keepFitted();
  // Typesetting has moved the target, so go to it again. After a reload, stay where the reader was.
  const isNewVisit = performance.getEntriesByType("navigation")[0]?.type === "navigate";
  if (isNewVisit) document.querySelector(":target")?.scrollIntoView();
}

window.siteReady = start();
