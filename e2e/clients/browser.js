// Clicks through the page in headless Chromium. The arguments are its address and where to put a screenshot.
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { chromium } = require("playwright-core");

async function main([address, screenshot]) {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium || command -v google-chrome"]).toString().trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-quic", "--no-proxy-server"] });
  const page = await browser.newPage({ viewport: { width: 1100, height: 400 } });
  const asked = [];
  page.on("request", (request) => asked.push(request.url()));
  await page.goto(address);
  assert.equal(await page.locator(".member").count(), 6);
  assert.match(await page.locator(".member").first().innerText(), /memory\s+\d+%[^]*hits\s+\d+%[^]*backlog/);

  await page.getByRole("link", { name: /^region/ }).click();
  assert.match(await page.locator("#loss").innerText(), /sessions.*100\.0% of the keys are lost/);
  await page.getByRole("link", { name: /^zone b/ }).click();
  assert.match(await page.locator("#loss").innerText(), /If zone b were lost[^]*every partition keeps a copy/);
  assert.equal(await page.locator(".lost .member").count(), 2);
  assert.equal(await page.locator("blink").count(), 0);
  await page.screenshot({ path: screenshot, fullPage: true });
  assert.deepEqual(asked.filter((url) => !url.startsWith(address)), []);
  await browser.close();
}

main(process.argv.slice(2));
