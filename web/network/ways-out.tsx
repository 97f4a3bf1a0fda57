// A link, a tour or a snapshot may come from a stranger, so its guest gets a way out only if the user agrees.
import { parseNic, waysOut, withoutNicSecrets, withoutWaysOut } from "../../src/net/spec.ts";
import { machinePart } from "../link.ts";
import { ask } from "../ui/ask.tsx";

/** In session storage, the link of the machine that last ran in this tab. A reload of it does not ask again. */
const LAST_RUN = "tabvisor last link";

function describe(text: string): string {
  const { kind, host, allow, place } = parseNic(withoutNicSecrets(text));
  if (kind === "wisp") return `Connections through the Wisp server at ${new URL(place).host}, which sees all of them`;
  const further = [host && "this computer", allow.length > 0 && "the private addresses that are named below"].filter(Boolean);
  return `Web requests from your browser, to ${["the internet", ...further].join(" and ")}`;
}

/** Resolves to the NICs that the user wants: those that were given, or the same without their ways out. It is undefined if they cancel. */
export async function askAboutWaysOut(
  subject: "link" | "snapshot" | "tour",
  net: readonly string[],
): Promise<readonly string[] | undefined> {
  const ways = [...new Set(waysOut(net))];
  if (ways.length === 0) return net;
  const body = (
    <>
      <p>This {subject}'s machine has a way out to a network. Its guest could send anything that it holds or is given.</p>
      <ul class="urls">
        {ways.map((text) => (
          <li key={text}>
            <strong>{describe(text)}</strong>
            <code>{withoutNicSecrets(text)}</code>
          </li>
        ))}
      </ul>
    </>
  );
  const choices = { without: subject === "tour" ? undefined : "Go on without it", allow: "Allow the way out" };
  const choice = await ask({ title: "Give the guest a way out?", body, choices });
  return choice && (choice === "allow" ? net : withoutWaysOut(net));
}

/** Call it when the link has come to stand for a machine that runs. */
export function noteLinkRuns(): void {
  sessionStorage.setItem(LAST_RUN, machinePart(location.search));
}

export function hasLinkRun(): boolean {
  return sessionStorage.getItem(LAST_RUN) === machinePart(location.search);
}
