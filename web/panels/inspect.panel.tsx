import "./inspect.css";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { UNEXPANDED } from "../../src/base/inspect.ts";
import type { Json, Machine } from "../../src/index.ts";
import { download } from "../download.ts";
import { usePolled } from "../hooks.ts";
import { session } from "../session.ts";
import { Icon } from "../ui/icon.tsx";
import { Pager, pageStart } from "../ui/pager.tsx";
import { Editor, type MutableField } from "./inspect/editor.tsx";
import type { Panel, PanelProps } from "./registry.ts";

const MATCHES_IN_A_PAGE = 200;
const SEARCH_INTERVAL_MS = 1000;

type Node = Record<string, Json>;

function isMutable(value: Json): value is MutableField {
  return typeof value === "object" && value !== null && (value as Node).mutable === true;
}

function isNode(value: Json): value is Node {
  return typeof value === "object" && value !== null && !isMutable(value);
}

interface FieldProps {
  vm: Machine;
  path: string;
  name: string;
  value: Json;
}

function Leaf({ vm, path, name, value }: FieldProps): VNode {
  const kind = typeof value === "string" && /^0[xb]/.test(value) ? "number" : typeof value;
  return (
    <li class="leaf" data-path={path}>
      <span class="name">{name}</span>
      {isMutable(value) ? <Editor vm={vm} path={path} field={value} /> : <span class={`value ${kind}`}>{String(value)}</span>}
    </li>
  );
}

/** Only the nodes that are open are asked for, each one level deep. */
function Fields({ vm, path }: { vm: Machine; path: string }): VNode {
  const node = usePolled(() => vm.inspect(path, { depth: 1, markMutable: true }), [vm, path]);
  const fields = node !== undefined && isNode(node) ? Object.entries(node) : undefined;
  return (
    <ul>
      {fields?.length === 0 && <li class="leaf muted">empty</li>}
      {fields?.map(([name, value]) => {
        const Field = value === UNEXPANDED || isNode(value) ? Branch : Leaf;
        return <Field key={name} vm={vm} path={path ? `${path}/${name}` : name} name={name} value={value} />;
      })}
    </ul>
  );
}

function Branch({ vm, path, name, value }: FieldProps): VNode {
  const [open, setOpen] = useState(false);
  // At depth 1, a real node arrives as `UNEXPANDED`. An object here means that a worker has not answered.
  if (isNode(value)) return <Leaf vm={vm} path={path} name={name} value={`unresolved: ${String(value.unresolved)}`} />;
  return (
    <li data-path={path}>
      <button class="branch" aria-expanded={open} onClick={() => setOpen(!open)}>
        <Icon name="chevron" />
        {name}
      </button>
      {open && <Fields vm={vm} path={path} />}
    </li>
  );
}

function leavesOf(value: Json, path: string): [path: string, value: Json][] {
  if (!isNode(value)) return [[path, value]];
  return Object.entries(value).flatMap(([name, child]) => leavesOf(child, path ? `${path}/${name}` : name));
}

function Matches({ vm, search }: { vm: Machine; search: string }): VNode | null {
  const tree = usePolled(() => vm.inspect("", { markMutable: true }), [vm], SEARCH_INTERVAL_MS);
  const [wanted, setStart] = useState(0);
  useEffect(() => setStart(0), [search]);
  if (tree === undefined) return null;
  const words = search.toLowerCase().split(/\s+/);
  const matches = leavesOf(tree, "").filter(([path, value]) => {
    const text = `${path} ${String(isMutable(value) ? value.value : value)}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  const start = pageStart(wanted, MATCHES_IN_A_PAGE, matches.length);
  return (
    <>
      <Pager start={start} size={MATCHES_IN_A_PAGE} total={matches.length} go={setStart} />
      <ul>
        {matches.slice(start, start + MATCHES_IN_A_PAGE).map(([path, value]) => (
          <Leaf key={path} vm={vm} path={path} name={path} value={value} />
        ))}
      </ul>
      {matches.length === 0 && <p class="empty">No path or value has these words.</p>}
    </>
  );
}

function Inspect({ vm }: PanelProps): VNode {
  const [search, setSearch] = useState("");
  const save = async (): Promise<void> => download(new Blob([JSON.stringify(await vm.inspect(), null, 2)]), "tabvisor-inspect.json");
  return (
    <>
      <div class="row">
        <input
          type="search"
          aria-label="Search the tree"
          placeholder="Search paths and values"
          value={search}
          onInput={(event) => setSearch(event.currentTarget.value)}
        />
        <button aria-label="Download the tree" title="Download the tree" onClick={() => session.attempt(save)}>
          <Icon name="download" />
        </button>
      </div>
      <div class="tree mono">{search.trim() ? <Matches vm={vm} search={search} /> : <Fields vm={vm} path="" />}</div>
    </>
  );
}

export const panel: Panel = {
  id: "inspect",
  title: "Inspect",
  about: "The state of every part",
  icon: "search",
  order: 50,
  component: Inspect,
};
