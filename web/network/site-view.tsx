// A small browser for a site that the guest serves.
import type { VNode } from "preact";
import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import type { Machine } from "../../src/index.ts";
import { explain } from "../explain.ts";
import { sentence } from "../format.ts";
import { Icon } from "../ui/icon.tsx";
import type { SiteRequest } from "./site-bridge.ts";
import { Site } from "./site.ts";

const MAX_HISTORY = 50;
const MAX_REQUESTS = 64;

/** People type "8080", ":8080/docs", "/docs" and "localhost:3000" as well as whole URLs. */
function urlOf(text: string): string {
  const typed = text.trim().replace(/^\d+(?=$|\/)/, ":$&");
  return /^\w+:\/\//.test(typed) ? typed : `http://${/^([:/]|$)/.test(typed) ? "guest" : ""}${typed}`;
}

export function SiteView({ vm, addresses }: { vm: Machine; addresses: readonly string[] }): VNode {
  const [address, setAddress] = useState("http://guest/");
  const [shown, setShown] = useState<{ framed: string; number: number }>();
  const [problem, setProblem] = useState<string>();
  const [isLoading, setLoading] = useState(false);
  const [visited, setVisited] = useState<readonly string[]>([]);
  const frame = useRef<HTMLIFrameElement>(null);
  const visits = useRef(0);
  const closing = useMemo(() => new AbortController(), [vm, addresses.join()]);
  const site = useMemo(() => new Site(vm, addresses, closing.signal), [closing]);

  const visit = async (request: SiteRequest, goesBack = false): Promise<void> => {
    const number = ++visits.current;
    setLoading(true);
    try {
      const { url, framed } = await site.open(request);
      if (number !== visits.current) return;
      setShown({ framed, number });
      setAddress(url);
      setProblem(undefined);
      setVisited((before) => (goesBack ? before.slice(0, -1) : before.at(-1) === url ? before : [...before, url].slice(-MAX_HISTORY)));
    } catch (error) {
      if (number === visits.current) setProblem(explain(error));
    }
    if (number === visits.current) setLoading(false);
  };

  useEffect(() => {
    let requests = 0;
    const onMessage = async ({ source, data, ports: [port] }: MessageEvent<SiteRequest>): Promise<void> => {
      if (!source || source !== frame.current?.contentWindow?.[0] || typeof data?.url !== "string") return;
      if (requests === MAX_REQUESTS) return port?.postMessage("too many requests are under way");
      requests++;
      if (port) port.postMessage(await site.answer(data).catch(explain));
      else await visit(data);
      requests--;
    };
    addEventListener("message", (event) => void onMessage(event), { signal: closing.signal });
    return () => closing.abort();
  }, [site]);

  return (
    <>
      <form class="row address" onSubmit={(event) => (event.preventDefault(), void visit({ url: urlOf(address) }))}>
        <button
          type="button"
          class="quiet"
          aria-label="Back"
          disabled={visited.length < 2}
          onClick={() => visit({ url: visited.at(-2)! }, true)}
        >
          <Icon name="previous" />
        </button>
        <input
          type="text"
          aria-label="Address in the guest"
          spellcheck={false}
          autocapitalize="off"
          value={address}
          onInput={(event) => setAddress(event.currentTarget.value)}
        />
        <button>{isLoading ? "Loading…" : "Show"}</button>
      </form>
      {problem && (
        <p class="problem" role="alert">
          {sentence(problem)}
        </p>
      )}
      {shown && (
        <iframe
          ref={frame}
          key={shown.number}
          class="site"
          title="The guest's site"
          sandbox="allow-scripts allow-forms"
          srcdoc={shown.framed}
        />
      )}
    </>
  );
}
