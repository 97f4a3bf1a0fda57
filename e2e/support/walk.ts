// A seeded walk through the page's actions. After each one, the page, its link and its machine must agree, and every synced file must
// still be there unless the page has asked about it.
import { expect } from "tabvisor/playwright";
import { parseSize } from "../../src/base/size.ts";
import { answer, drop, linkOf, openPanel, state, tool, typeInto } from "./page.ts";

const LABELS = { running: "Running", paused: "Paused", off: "Off", crashed: "Crashed" };
export const STATES = ["loading", "running", "paused", "off", "crashed", "restored", "in a tour"];
const STAY_MS = 5000;
const QUESTION = "dialog[open]:not(:has(form))";

/** What differs between guests: `crash(walk)`, `write(walk, text)`, which gives the places that it wrote, and `read(walk, place)`. */
export class Walk {
  /** What each place last had when the guest synced it. */
  files = new Map();
  steps = [];
  tried = new Set();
  #isRestored = false;
  #isInTour = false;
  #hasOwnInTour = false;
  #release;
  #saved = 0;

  constructor(page, guest, random) {
    Object.assign(this, { page, guest, random });
    page.on("dialog", (dialog) => (this.#hasAgreed(), dialog.accept()));
  }

  machine(read, argument) {
    return this.page.evaluate(`(${read})(window.tabvisor, ${JSON.stringify(argument)})`);
  }

  async state() {
    if (this.#release) return "loading";
    if (this.#isInTour) return "in a tour";
    const now = await this.machine((vm) => vm.state);
    return now === "running" && this.#isRestored ? "restored" : now;
  }

  /** Takes an action that has not been tried in this state, if there is one, and otherwise any. */
  async step() {
    const from = await this.state();
    const names = Object.keys(this.actions);
    const untried = names.filter((name) => !this.tried.has(`${from}: ${name}`));
    const choices = untried.length > 0 ? untried : names;
    const name = choices[this.random(choices.length)];
    this.tried.add(`${from}: ${name}`);
    this.steps.push(`${from}: ${name}`);
    const release = this.#release;
    this.#release = undefined;
    // A load that is held goes on while the action is under way.
    const released = release && new Promise((resolve) => setTimeout(resolve, 500)).then(release);
    await this.actions[name](from);
    await released;
    if (!this.#release) await this.#check();
  }

  get isComplete() {
    return this.tried.size === STATES.length * Object.keys(this.actions).length;
  }

  actions = {
    "pause or run": async (from) => {
      const before = from === "loading" ? "loading" : await this.machine((vm) => vm.state);
      await this.page.keyboard.press("Alt+Shift+R");
      if (before !== "loading") await expect(state(this.page)).toHaveText(before === "running" ? "Paused" : "Running");
    },
    reset: async (from) => {
      await this.page.keyboard.press("Alt+Shift+B");
      if (from !== "loading") await expect(state(this.page)).toHaveText("Running");
      this.#isRestored = false;
    },
    power: async (from) => {
      if (from === "loading") return this.page.keyboard.press("Alt+Shift+O");
      const isLive = await this.machine((vm) => !vm.halt);
      await this.page.keyboard.press("Alt+Shift+O");
      const asked = this.page.getByText("Press again to cut the power");
      await expect(isLive ? asked.or(state(this.page).getByText("Off")).first() : state(this.page).getByText("Running")).toBeVisible();
      if (isLive) await this.machine((vm) => vm.powerOff());
      this.#isRestored = false;
    },
    crash: async () => {
      if (!(await this.#runs())) return;
      await this.guest.crash(this);
      await expect(state(this.page)).toHaveText("Crashed");
    },
    write: async () => {
      if (this.#isInTour || !(await this.#runs())) return;
      const text = `step ${this.steps.length}`;
      for (const place of await this.guest.write(this, text)) this.files.set(place, { text });
    },
    "add or remove a disk": async () => {
      await this.#loaded();
      const panel = await openPanel(this.page, "Storage");
      const { length } = await this.machine((vm) => vm.config.disks);
      if (length > 1) {
        await panel.getByRole("button", { name: "Remove…" }).last().click();
        await answer(this.page, "Remove");
        this.#hasAgreed();
      } else {
        await panel.getByRole("button", { name: "Add a disk…" }).click();
        await typeInto(this.page.getByLabel("Disk", { exact: true }), `${this.random(2) ? "" : `diff:d${this.steps.length}:`}mem:1M\n`);
      }
      await expect(this.page.getByRole("dialog")).toBeHidden();
    },
    keep: async () => {
      await this.#loaded();
      const panel = await openPanel(this.page, "Storage");
      if ((await this.machine((vm) => vm.disks.list())).length === 0) return;
      await this.#replacing(() => panel.getByRole("switch").first().click());
    },
    save: async () => {
      await this.#loaded();
      const panel = await openPanel(this.page, "Snapshots");
      if (await this.machine((vm) => vm.halt)) return expect(panel.getByRole("button", { name: "Save" })).toBeDisabled();
      await panel.getByRole("button", { name: "Save" }).click();
      await expect(panel.getByRole("listitem")).toHaveCount(++this.#saved);
    },
    restore: async () => {
      const panel = await openPanel(this.page, "Snapshots");
      if (await this.#replacing(() => panel.getByRole("button", { name: "Restore", exact: true }).first().click())) this.#isRestored = true;
    },
    "change the memory": async () => {
      await tool(this.page, "Machine").click();
      const memory = ["128M", "192M", "256M"][this.random(3)];
      if (
        await this.#replacing(() =>
          typeInto(this.page.getByLabel("Memory", { exact: true }).and(this.page.locator("input")), `${memory}\n`),
        )
      )
        return;
      await this.page.keyboard.press("Escape");
    },
    "start a bad machine": async () => {
      await tool(this.page, "Machine").click();
      await typeInto(this.page.getByRole("textbox", { name: "Disk 1" }), "no-such.vhdx\n");
      await expect(this.page.getByRole("dialog").getByRole("alert")).toContainText("404");
      await this.page.keyboard.press("Escape");
    },
    "start or end a tour": async () => {
      if (this.#isInTour) {
        // A machine that the user has started during the tour stays, unless the page asks.
        await this.#replacing(() => this.page.keyboard.press("Alt+Shift+T"), this.#hasOwnInTour);
      } else {
        const tour = { tour: 1, machine: this.guest.tourMachine, scenes: [{ title: "Scene", text: "Nothing happens." }] };
        await this.#loaded();
        await this.#replacing(() => drop(this.page.locator("body"), { "walk.json": Buffer.from(JSON.stringify(tour)) }));
      }
    },
    reload: async () => {
      await this.page.reload();
      this.#isRestored = this.#hasOwnInTour = false;
    },
    "reload slowly": async () => {
      let release;
      const held = new Promise((resolve) => (release = resolve));
      await this.page.route("**/cpu*.wasm", (route) => held.then(() => route.continue()).catch(() => undefined), { times: 1 });
      await this.actions.reload();
      await expect(state(this.page)).toHaveText("Loading");
      // The page can describe its machine by now, but has none.
      await expect(this.page.getByText(/MiB of|Starting the machine|Loading the machine/).first()).toBeVisible();
      this.#release = release;
    },
  };

  /** The user has been asked, and has gone ahead. Any file may be gone at its next reading. */
  #hasAgreed() {
    for (const file of this.files.values()) file.mayBeGone = true;
  }

  async #loaded() {
    await expect(state(this.page)).toHaveText(new RegExp(Object.values(LABELS).join("|")), { timeout: 120_000 });
  }

  async #runs() {
    await this.#loaded();
    return this.machine((vm) => vm.state === "running");
  }

  /** Answers each question that the action brings, mostly with its last button. Gives whether another machine has come. */
  async #replacing(action, mayStay = false) {
    await this.page.evaluate(() => void (window.before = window.tabvisor));
    await action();
    for (;;) {
      const outcome = (question) =>
        document.querySelector(question) ? "asks" : window.tabvisor !== window.before && window.tabvisor && "done";
      const waiting = this.page.waitForFunction(outcome, QUESTION, mayStay ? { timeout: STAY_MS } : undefined);
      const reached = await waiting.catch((error) => (mayStay ? undefined : Promise.reject(error)));
      if ((await reached?.jsonValue()) !== "asks") break;
      const buttons = this.page.locator(`${QUESTION} footer button`);
      const button = await (this.random(4) === 0 ? buttons.first() : buttons.last()).elementHandle();
      const isCancelled = (await button.textContent()) === "Cancel";
      await button.click();
      await button.waitForElementState("hidden");
      if (isCancelled) return false;
      this.#hasAgreed();
    }
    await expect(this.page.getByRole("dialog")).toBeHidden();
    this.#isRestored = false;
    this.#hasOwnInTour = this.#isInTour;
    return true;
  }

  async #check() {
    const { page } = this;
    await this.#loaded();
    await expect(async () => {
      const [now, ram, drives, config] = await this.machine((vm) =>
        Promise.all([vm.state, vm.inspect("memory/ramSize"), vm.disks.list(), vm.config]),
      );
      const disks = drives.slice(config.guest ? 1 : 0);
      const count = ["", " · 1 disk"][disks.length] ?? ` · ${disks.length} disks`;
      expect(await state(page).textContent()).toBe(LABELS[now]);
      expect((await page.locator(".summary").textContent()).replace(" · heartbeat OK", "")).toMatch(
        new RegExp(`${ram / 2 ** 20} MiB${count}$`),
      );
      const switches = await page.getByRole("switch").evaluateAll((all) => all.map(({ checked }) => checked));
      if (linkOf(page).get("panel") === "storage") expect(switches).toEqual(drives.map(({ levels }) => levels[0].format === "diff"));

      this.#isInTour = linkOf(page).has("tour");
      if (this.#isInTour) return;
      expect(parseSize(linkOf(page).get("memory") ?? "512M")).toBe(ram);
      const layerOf = ({ levels: [top] }) => (top.format === "diff" ? top.name : null);
      const linked = linkOf(page).getAll("disk");
      expect(linked.map((disk) => /^diff:([^:]+)/.exec(disk)?.[1] ?? null)).toEqual(disks.map(layerOf));
      expect(linkOf(page).get("keep")).toBe(config.guest ? layerOf(drives[0]) : null);
    }).toPass({ timeout: 60_000 });
    if (!this.#isInTour) await this.#checkFiles();
  }

  async #checkFiles() {
    for (const [place, file] of this.files) {
      const text = await this.guest.read(this, place);
      if (text === undefined) continue;
      if (!file.mayBeGone) expect(text, `the file at ${place}`).toBe(file.text);
      if (text === file.text) file.mayBeGone = false;
      else this.files.delete(place);
    }
  }
}
