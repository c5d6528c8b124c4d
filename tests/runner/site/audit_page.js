// Run in a page of the site by test_site.py. Returns the page's faults at its present width.
async () => {
  await window.siteReady;
  const article = document.querySelector("article");
  const all = (selector) => [...article.querySelectorAll(selector)];
  const problems = [];

  for (const answer of all("details:not([open])")) {
    answer.querySelector("summary").click();
    if (!answer.open) problems.push(`does not unfold: ${answer.textContent}`);
  }
  const frame = () => new Promise(requestAnimationFrame);
  await frame();
  await document.fonts.ready;
  await frame();
  await frame();

  for (const image of all("img")) {
    if (!image.alt.trim()) problems.push(`no alt text: ${image.src.slice(0, 80)}`);
  }
  // MathJax draws a command that it does not know in red.
  for (const error of all("mjx-merror, mjx-mtext[style*='color: red']")) {
    problems.push(`bad mathematics: ${error.closest("mjx-container").textContent}`);
  }

  const prose = article.cloneNode(true);
  prose.querySelectorAll("pre, code, mjx-container, script").forEach((node) => node.remove());
  for (const [text] of prose.textContent.matchAll(/.{0,30}(\$|\\[a-zA-Z([]).{0,30}/g)) {
    problems.push(`raw LaTeX: ${text}`);
  }

  // No box around a formula or a table may scroll, or cut off any of it.
  for (const thing of all("mjx-container > mjx-math, table")) {
    if (!thing.getClientRects().length) continue;
    const kind = thing.matches("table") ? "table" : "formula";
    const name = (kind === "table" ? thing : thing.parentElement).textContent.trim().slice(0, 70);
    const edges = thing.getBoundingClientRect();
    for (let box = thing.parentElement; box !== article.parentElement; box = box.parentElement) {
      const style = getComputedStyle(box);
      if (box !== article && (style.overflowX === "visible" || style.display === "inline")) continue;
      const outer = box.getBoundingClientRect();
      const borders = (...sides) => sides.reduce((sum, side) => sum + parseFloat(side), 0);
      const across = box.offsetHeight - box.clientHeight - borders(style.borderTopWidth, style.borderBottomWidth);
      const down = box.offsetWidth - box.clientWidth - borders(style.borderLeftWidth, style.borderRightWidth);
      if (across > 2 || down > 2) problems.push(`${kind} with a scrollbar: ${name}`);
      const cut = Math.max(outer.left - edges.left, edges.right - outer.right, outer.top - edges.top, edges.bottom - outer.bottom);
      if (cut > 2) problems.push(`clipped ${kind}: ${name}`);
    }
  }

  // Only on a phone may code scroll sideways.
  for (const code of innerWidth > 1000 ? all(".highlight pre:not(.output pre)") : []) {
    if (code.scrollWidth > code.clientWidth) problems.push(`code with a scrollbar: ${code.textContent.slice(0, 70)}`);
  }

  // The theme would cut off what overflows the article, which is no better than scrolling.
  const page = document.documentElement;
  const width = Math.max(page.scrollWidth, article.getBoundingClientRect().left + article.scrollWidth);
  if (width > page.clientWidth) problems.push(`too wide: ${width}px`);

  return [...new Set(problems)];
}
