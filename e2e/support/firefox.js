#!/usr/bin/env node
// Starts Debian's Firefox for Playwright, and relays WebDriver BiDi between the two. Playwright always sets a colour scheme, with a command
// that this Firefox lacks, so the relay answers that command itself. Playwright also ignores a download that has no ID, as that of a blob
// has not, so the relay gives it one.
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { WebSocket, WebSocketServer } from "ws";

const LACKING = "emulation.setMediaFeaturesOverride";
const LISTENING = /^WebDriver BiDi listening on (\S+)/;

function relay(playwright, url) {
  const firefox = new WebSocket(url, { maxPayload: 0 });
  const opened = new Promise((resolve) => firefox.on("open", resolve));
  playwright.on("message", (data) => {
    const { id, method } = JSON.parse(data);
    if (method === LACKING) playwright.send(JSON.stringify({ id, type: "success", result: {} }));
    else void opened.then(() => firefox.send(String(data)));
  });
  firefox.on("message", (data) => {
    const message = JSON.parse(data);
    if (message.method?.startsWith("browsingContext.download")) message.params.download ??= message.params.url;
    playwright.send(JSON.stringify(message));
  });
  firefox.on("close", () => playwright.close());
}

const browser = spawn("firefox-esr", process.argv.slice(2), { stdio: ["ignore", "inherit", "pipe"] });
browser.on("exit", (code) => process.exit(code ?? 1));
createInterface(browser.stderr).on("line", (line) => {
  const [, url] = LISTENING.exec(line) ?? [];
  if (!url) return console.error(line);
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, maxPayload: 0 });
  server.on("listening", () => console.error(line.replace(url, `ws://127.0.0.1:${server.address().port}`)));
  server.on("connection", (playwright, request) => relay(playwright, url + request.url));
});
