// Notices that no agent is coming. A boot can take any time on a busy host, so only the seconds in which the guest has nothing to do count.

/** What can be seen of the guest from outside. */
export interface GuestSigns {
  readonly connected: boolean;
  readonly instructions: number;
  /** The count of the guest's requests to its disks, and whether one is under way. */
  readonly disks: { requests: number; busy: boolean };
  /** Whether an operating system has introduced itself to the hypervisor. */
  readonly hasSystem: boolean;
  /** The end of the console's output. */
  readonly console: string;
  /** Whether cloud-init is left to the user's own seed or cloud. */
  readonly hasOwnSeed: boolean;
}

/** An idle Linux runs far fewer instructions than this in a second, and a booting one far more. */
const IDLE_INSTRUCTIONS = 1_000_000;
/** The agent starts no later than a prompt. Without a prompt, the boot may be waiting for a device or a network, for up to two minutes. */
const IDLE_SECONDS = { atPrompt: 5, warning: 20, limit: 150 };
/** A loader reads its disks without the VMBus driver and may show a menu for a while, so it gets this many times as long. */
const LOADER_PATIENCE = 6;
const PROMPT = /login: |[#$] $|\(initramfs\) |for maintenance/;
const FIRST_SYSTEMD = 252;

function whyNoAgent({ hasSystem, console, hasOwnSeed }: GuestSigns): string {
  if (!hasSystem) return "its boot loader has not started Linux, or that Linux has no support for Hyper-V; its console may say more";
  if (/\(initramfs\) |for maintenance|emergency mode/i.test(console)) return "its boot has failed, as its console shows";
  const version = Number(/systemd (\d+)\S* running/.exec(console)?.[1]);
  const systemd =
    version < FIRST_SYSTEMD
      ? `its systemd ${version} is older than ${FIRST_SYSTEMD}`
      : `no systemd ${FIRST_SYSTEMD} or later has started it`;
  const cloudInit = hasOwnSeed ? "cloud-init is left to your own seed" : "no cloud-init has taken its seed";
  return `${systemd}, and ${cloudInit}. Install the agent in the image: "tabvisor agent FOLDER" writes it out`;
}

/** One boot's wait for the agent. */
export class AgentWatch {
  #last: GuestSigns | undefined;
  #idleSeconds = 0;
  #secondsAtPrompt = 0;
  #warned = false;
  #gaveUp = false;
  #met = false;

  /** Call it once a second while the guest runs. It gives each of the two messages at most once. */
  tick(signs: GuestSigns): { warning?: string; failure?: string } {
    const last = this.#last ?? signs;
    this.#last = signs;
    this.#met ||= signs.connected;
    if (this.#met) return {};
    const isWorking =
      signs.instructions - last.instructions > IDLE_INSTRUCTIONS || signs.disks.busy || signs.disks.requests !== last.disks.requests;
    if (!signs.hasSystem) this.#idleSeconds += 1 / LOADER_PATIENCE;
    else if (!last.hasSystem) this.#idleSeconds = 0;
    else if (!isWorking) this.#idleSeconds++;
    const atPrompt = signs.hasSystem && PROMPT.test(signs.console.slice(-1000));
    if (atPrompt && !isWorking) this.#secondsAtPrompt++;
    if (!this.#gaveUp && (this.#secondsAtPrompt >= IDLE_SECONDS.atPrompt || this.#idleSeconds >= IDLE_SECONDS.limit)) {
      this.#gaveUp = true;
      return { failure: `no agent has started in the guest: ${whyNoAgent(signs)}` };
    }
    if (this.#warned || this.#idleSeconds < IDLE_SECONDS.warning) return {};
    this.#warned = true;
    return { warning: `no agent has started in the guest so far: ${whyNoAgent(signs)}` };
  }
}
