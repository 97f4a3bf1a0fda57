// The side of `tabvisor ctl` that finds a machine and asks it for something.
import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError } from "../../base/errors.ts";
import { systemReason } from "../../host/node-file.ts";
import { warn } from "../exit.ts";
import type { ACTIONS } from "./actions.ts";
import { Link } from "./link.ts";
import { claimedNames, socketPath } from "./names.ts";
import { type Reply, type Request, resultOf } from "./protocol.ts";
import type { Status } from "./server.ts";

const RETRY_MS = 50;
const STATUS_MS = 5000;

type Actions = typeof ACTIONS;
type InputOf<Name extends keyof Actions> = Parameters<Actions[Name]> extends [unknown, ...infer Input] ? Input : [];
type ResultOf<Name extends keyof Actions> = Awaited<ReturnType<Actions[Name]>>;

/** A machine whose process does not answer, perhaps because it is suspended, has only a name and a state. */
export type ListedMachine = { name: string; state: Status["state"] | "not answering" } & Partial<Omit<Status, "state">>;

/** Returns undefined if no process has the name. */
async function tryToConnect(name: string): Promise<Link | undefined> {
  const socket = connect(socketPath(name));
  try {
    await once(socket, "connect");
    return new Link(socket);
  } catch (error) {
    if (["ENOENT", "ECONNREFUSED"].includes((error as NodeJS.ErrnoException).code ?? "")) return undefined;
    throw new ConfigError(`cannot reach the machine ${name}: ${systemReason(error)}`, { cause: error });
  }
}

/** Waits up to `seconds` for the name, since a machine that was started in the background a moment ago may not have it yet. */
async function connectTo(name: string, seconds: number): Promise<Link> {
  const deadline = performance.now() + seconds * 1000;
  for (;;) {
    const link = await tryToConnect(name);
    if (link) return link;
    if (performance.now() >= deadline) break;
    await sleep(RETRY_MS);
  }
  const others = (await listMachines()).map((machine) => machine.name);
  const advice = others.length > 0 ? `the running ones are ${others.join(", ")}` : `start one with tabvisor run --name ${name}`;
  throw new ConfigError(`no machine named ${name} is running: ${advice}`);
}

async function exchange(link: Link, request: Request): Promise<unknown> {
  link.send("request", request);
  link.on("warning", warn);
  return resultOf(await link.next<Reply>("reply"));
}

/** Makes the link's one request. The action's streams can be used until this settles. */
export function request<Name extends keyof Actions>(link: Link, action: Name, ...[input]: InputOf<Name>): Promise<ResultOf<Name>> {
  return exchange(link, { action, input }) as Promise<ResultOf<Name>>;
}

/** Returns undefined if the machine is not running. */
async function findMachine(name: string): Promise<ListedMachine | undefined> {
  const link = await tryToConnect(name);
  if (!link) return undefined;
  const silence = sleep(STATUS_MS, { state: "not answering" } as const, { ref: false });
  const status = await Promise.race([exchange(link, { action: "status" }) as Promise<Status>, silence]).catch(() => undefined);
  link.destroy();
  return status && { name, ...status };
}

export async function listMachines(): Promise<ListedMachine[]> {
  return (await Promise.all(claimedNames().map(findMachine))).filter((machine) => machine !== undefined);
}

/** The machine that a command line names. */
export class Target {
  readonly #name: string;
  readonly #seconds: number;

  /** `seconds` is how long to wait for the name to appear. */
  constructor(name: string, seconds: number) {
    this.#name = name;
    this.#seconds = seconds;
  }

  /** Runs `use` with a link to the machine. */
  async withLink<Result>(use: (link: Link) => Promise<Result>): Promise<Result> {
    const link = await connectTo(this.#name, this.#seconds);
    return use(link).finally(() => link.destroy());
  }

  call<Name extends keyof Actions>(action: Name, ...input: InputOf<Name>): Promise<ResultOf<Name>> {
    return this.withLink((link) => request(link, action, ...input));
  }
}
