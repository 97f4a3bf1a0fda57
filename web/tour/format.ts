// The format of a tour's file, and its parser.
import * as z from "zod";
import { ConfigError, errorMessage } from "../../src/base/errors.ts";
import { decodeText } from "../../src/base/text.ts";
import { typing } from "../../src/devices/keyboard/keys.ts";
import { parseDisk } from "../../src/disk/spec.ts";
import type { MachineOptions } from "../../src/index.ts";
import { parseOptions } from "../../src/config/options.ts";
import { type Demo, DEMOS } from "../demos.ts";
import { isMachineParameter, readLink } from "../link.ts";

const VERSION = 1;
export const MAX_TOUR_SIZE = 2 ** 20;
const MAX_SLEEP_SECONDS = 3600;

const text = z.string("must be text").min(1, "must not be empty");
const command = text.regex(/^\P{Cc}*$/u, "must be one line, with no control characters");
/** A panel's name ignores case, because a speaker is likely to copy the title from the page. */
const panelName = text.trim().toLowerCase();
const yes = z.literal(true, "must be true");

/** A step's kind is recognised by the field that is named after that kind. */
const STEPS = {
  run: z.strictObject({ run: command, expect: text.optional() }),
  launch: z.strictObject({ launch: command }),
  type: z.strictObject({ type: text }),
  keys: z.strictObject({ keys: text }),
  waitFor: z.strictObject({ waitFor: text }),
  sleep: z.strictObject({
    sleep: z.number("must be a number of seconds").min(0, "must not be negative").max(MAX_SLEEP_SECONDS, "must be at most an hour"),
  }),
  panel: z.strictObject({ panel: panelName }),
  trace: z.strictObject({ trace: z.boolean("must be true or false"), filter: text.optional() }),
  addDisk: z.strictObject({ addDisk: text }),
  service: z.strictObject({ service: yes }),
  save: z.strictObject({ save: text }),
  restore: z.strictObject({ restore: text }),
  move: z.strictObject({ move: yes }),
  newTab: z.strictObject({ newTab: yes }),
};

const SceneFields = z.strictObject(
  {
    title: text,
    text,
    machine: z.string("must be text, as in a link: memory=1G&disk=mem:4G").optional(),
    boot: z.boolean("must be true or false").default(false),
    panel: panelName.optional(),
    steps: z.array(z.unknown(), "must be a list").default([]),
  },
  "must be an object",
);

const TourFields = z.strictObject(
  {
    tour: z.literal(VERSION, `must be ${VERSION}, the version of the format that this page reads`),
    machine: SceneFields.shape.machine,
    scenes: z.array(z.unknown(), "must be a list").min(1, "must not be empty"),
  },
  "must be an object",
);

export type Step = z.output<(typeof STEPS)[keyof typeof STEPS]>;

export type SceneMachine = MachineOptions | Demo;

export interface Scene extends Omit<z.output<typeof SceneFields>, "machine" | "steps"> {
  /** Scenes that name the same machine have the same object. */
  machine: SceneMachine;
  steps: readonly Step[];
}

export type Tour = readonly Scene[];

/** Whether the tour goes on in another tab after this step. */
export function leavesTab(step: Step): boolean {
  return "move" in step || "newTab" in step;
}

function within<T>(place: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof ConfigError || error instanceof SyntaxError)) throw error;
    throw new ConfigError(`${place}: ${errorMessage(error)}`, { cause: error });
  }
}

function fields<Schema extends z.ZodObject>(schema: Schema, value: unknown): z.output<Schema> {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  const issue = parsed.error.issues[0]!;
  if (issue.code !== "unrecognized_keys")
    throw new ConfigError(`${issue.path.length > 0 ? `"${issue.path.join(".")}"` : "it"} ${issue.message}`);
  throw new ConfigError(`there is no field "${issue.keys[0]}"; the fields are ${Object.keys(schema.shape).join(", ")}`);
}

function parseMachine(link: string): SceneMachine {
  const demo = DEMOS.find((name) => name === link);
  if (demo) return demo;
  const query = new URLSearchParams(link);
  const unknown = [...query.keys()].find((name) => !isMachineParameter(name));
  if (unknown !== undefined) throw new ConfigError(`a machine has no parameter "${unknown}"`);
  const options = readLink(query) ?? {};
  parseOptions(options);
  return options;
}

/**
 * Parses a tour, and reports every kind of mistake that can be found without a machine, so that it does not surface during a talk. `panels`
 * are the ids of the page's panels.
 */
export function parseTour(bytes: Uint8Array, name: string, panels: readonly string[]): Tour {
  const machines = new Map<string, SceneMachine>();
  const checkPanel = (panel: string | undefined): void => {
    if (panel !== undefined && !panels.includes(panel))
      throw new ConfigError(`there is no panel "${panel}"; the panels are ${panels.join(", ")}`);
  };
  const parseStep = (value: unknown): Step => {
    const schema = Object.entries(STEPS).find(([kind]) => typeof value === "object" && value !== null && kind in value)?.[1];
    if (!schema) throw new ConfigError(`it must be an object with one of ${Object.keys(STEPS).join(", ")}`);
    const step = fields(schema, value);
    if ("panel" in step) checkPanel(step.panel);
    if ("keys" in step) typing(step.keys);
    if ("addDisk" in step) parseDisk(step.addDisk);
    return step;
  };
  const parseScene = (value: unknown, usualMachine: string): Scene => {
    const { machine = usualMachine, steps: unchecked, ...scene } = fields(SceneFields, value);
    checkPanel(scene.panel);
    if (!machines.has(machine)) machines.set(machine, parseMachine(machine));
    const steps = unchecked.map((step, index) => within(`step ${index + 1}`, () => parseStep(step)));
    const early = steps.slice(0, -1).find(leavesTab);
    if (early) throw new ConfigError(`"${Object.keys(early)[0]}" must be the last step, since the tour is then in another tab`);
    return { ...scene, machine: machines.get(machine)!, steps };
  };
  return within(name, () => {
    if (bytes.length > MAX_TOUR_SIZE) throw new ConfigError("a tour may have up to 1 MiB");
    const json = decodeText(bytes);
    if (json.includes("\ufffd") || json.includes("\0")) {
      throw new ConfigError("it is neither UTF-8 nor UTF-16 with a byte-order mark: save it as UTF-8");
    }
    const { machine = "", scenes } = fields(
      TourFields,
      within("it is not JSON", () => JSON.parse(json) as unknown),
    );
    const tour = scenes.map((scene, index) => within(`scene ${index + 1}`, () => parseScene(scene, machine)));
    if (tour.at(-1)!.steps.some((step) => "newTab" in step)) throw new ConfigError('"newTab" needs a further scene for the new tab');
    return tour;
  });
}
