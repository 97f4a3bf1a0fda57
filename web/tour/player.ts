// Plays a tour's scenes on the page's machine, one at a time.
import { batch, signal } from "@preact/signals";
import type { Machine, MachineOptions } from "../../src/index.ts";
import { parseOptions } from "../../src/config/options.ts";
import { withDemoDisks } from "../demos.ts";
import { explain } from "../explain.ts";
import { SCENE, TOUR } from "../link.ts";
import { session } from "../session.ts";
import { changeQuery, view } from "../view.ts";
import { leavesTab, type Scene, type SceneMachine, type Tour } from "./format.ts";
import { returnToOwnMachine, setOwnMachineAside } from "./own-machine.tsx";
import { awaitedBy, perform, type Stage } from "./steps.ts";
import { Typist } from "./typist.ts";

/** A step that takes longer than this says what it is waiting for. */
const DELAY_MS = 5000;

export type SceneStatus = "playing" | "done" | "failed" | "moved";

/** A tour's demo keeps no variables, so that it plays the same whatever keys the user has enrolled. */
async function optionsOf(machine: SceneMachine): Promise<MachineOptions> {
  return typeof machine === "object" ? machine : withDemoDisks(machine, { secureBoot: true, memory: "256M" });
}

function hasShell(machine: SceneMachine): boolean {
  return typeof machine === "object" ? "guest" in parseOptions(machine).boot : machine === "secure-boot";
}

class Player {
  /** The tour is undefined while the page shows none. */
  readonly tour = signal<Tour>();
  /** The number of the present scene, from 0. */
  readonly index = signal(0);
  readonly status = signal<SceneStatus>("done");
  /** Why the scene failed. */
  readonly problem = signal<string>();
  /** What the scene has been waiting for, once that has taken a while. */
  readonly delay = signal<string>();
  /** A button that the speaker must press before the scene goes on. */
  readonly question = signal<{ label: string; answer(): void }>();
  #playing = new AbortController();
  #delayTimer: ReturnType<typeof setTimeout> | undefined;
  /** A save or a restore cannot be interrupted, so each scene waits here until the previous one has ended. */
  #turn: Promise<unknown> = Promise.resolve();
  /**
   * The machine that the next scene can continue with. It is unset after a scene that failed or was interrupted, since the machine may then
   * be in any state.
   */
  #sound: { vm: Machine; machine: SceneMachine; hasBooted: boolean } | undefined;
  #isStartingMachine = false;

  get scene(): Scene | undefined {
    return this.tour.value?.[this.index.value];
  }

  /** Starts a tour. `source` is the tour's name in the link. The user's own machine is paused until the tour ends. */
  open(tour: Tour, source: string, index: number): void {
    changeQuery((query) => query.set(TOUR, source));
    this.tour.value = tour;
    this.go(index);
  }

  /** Continues a tour in the tab to which a scene has moved the machine. */
  takeOver(tour: Tour, index: number, vm: Machine): void {
    this.#sound = { vm, machine: tour[index]!.machine, hasBooted: true };
    batch(() => {
      this.tour.value = tour;
      this.index.value = index;
      this.status.value = "done";
    });
  }

  /** Plays a scene from its start, and interrupts any scene that is playing. */
  go(index: number): void {
    const scene = this.tour.value?.[index];
    if (!scene) return;
    this.#playing.abort();
    const { signal } = (this.#playing = new AbortController());
    changeQuery((query) => query.set(SCENE, String(index + 1)));
    batch(() => {
      this.index.value = index;
      this.status.value = "playing";
      this.problem.value = undefined;
      this.question.value = undefined;
    });
    if (scene.panel) view.showPanel(scene.panel);
    this.#await("the previous scene to end");
    this.#inTurn(async () => {
      try {
        await this.#play(scene, signal);
        if (!signal.aborted) this.status.value = scene.steps.some(leavesTab) ? "moved" : "done";
      } catch (error) {
        if (signal.aborted) return;
        this.status.value = "failed";
        this.problem.value = explain(error);
      } finally {
        if (!signal.aborted) this.#await(undefined);
      }
    });
  }

  close(): void {
    const tour = this.tour.value;
    const source = new URLSearchParams(location.search).get(TOUR) ?? "";
    this.#playing.abort();
    if (this.#isStartingMachine) session.cancelStart();
    this.#await(undefined);
    changeQuery((query) => [TOUR, SCENE].forEach((name) => query.delete(name)));
    this.tour.value = undefined;
    this.question.value = undefined;
    this.#inTurn(async () => {
      this.#sound = undefined;
      if ((await returnToOwnMachine()) || this.tour.value) return;
      // The user has cancelled, so the tour goes on.
      changeQuery((query) => (query.set(TOUR, source), query.set(SCENE, String(this.index.value + 1))));
      if (this.status.value === "playing") this.status.value = "done";
      this.tour.value = tour;
    });
  }

  #inTurn(action: () => Promise<void>): void {
    this.#turn = this.#turn.then(() => session.attempt(action));
  }

  /** Notes what the scene waits for from now on. The bar shows it if it takes long. */
  #await(what: string | undefined): void {
    clearTimeout(this.#delayTimer);
    this.delay.value = undefined;
    if (what) this.#delayTimer = setTimeout(() => (this.delay.value = `The scene is waiting for ${what}.`), DELAY_MS);
  }

  async #play(scene: Scene, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const { machine, steps } = scene;
    const typist = (await this.#goOn(scene, signal)) ?? (await this.#boot(machine, signal));
    const stage: Stage = { typist, signal, ask: (label) => this.#ask(label, signal) };
    for (const step of steps) {
      signal.throwIfAborted();
      this.#sound = undefined;
      this.#await(awaitedBy(step));
      await perform(step, stage);
    }
    this.#sound = { vm: stage.typist.vm, machine, hasBooted: true };
  }

  /** Readies the machine that the last scene left. Returns undefined if this scene cannot use it. */
  async #goOn({ machine, boot }: Scene, signal: AbortSignal): Promise<Typist | undefined> {
    const sound = this.#sound;
    if (boot || !sound || sound.machine !== machine || sound.vm !== session.vm.value || sound.vm.halt) return undefined;
    if (sound.vm.state === "paused") await sound.vm.resume();
    const typist = new Typist(sound.vm, signal);
    if (!hasShell(machine)) return typist;
    this.#await("the shell's prompt");
    if (!sound.hasBooted) await typist.prompt();
    if (await typist.startOver()) return typist;
    session.notify("A program did not give the shell back, so the scene boots the machine again");
    return undefined;
  }

  async #boot(machine: SceneMachine, signal: AbortSignal): Promise<Typist> {
    this.#await("the machine to start");
    const options = await optionsOf(machine);
    signal.throwIfAborted();
    if (!(await setOwnMachineAside())) throw new Error("the scene has not played, because it needs the place of your machine");
    signal.throwIfAborted();
    this.#isStartingMachine = true;
    const vm = await session.start(options, "tour").finally(() => (this.#isStartingMachine = false));
    this.#sound = { vm, machine, hasBooted: false };
    signal.throwIfAborted();
    const typist = new Typist(vm, signal);
    this.#await("the guest to boot");
    if (hasShell(machine)) await typist.prompt();
    return typist;
  }

  #ask(label: string, signal: AbortSignal): Promise<void> {
    this.#await(undefined);
    return new Promise((resolve, reject) => {
      signal.addEventListener("abort", () => reject(signal.reason));
      const answer = (): void => {
        this.question.value = undefined;
        resolve();
      };
      this.question.value = { label, answer };
    });
  }
}

export const player = new Player();
