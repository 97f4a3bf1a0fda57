import type { VNode } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { ACTIONS, perform } from "../actions.tsx";
import { ConsoleView, TERMINAL_THEMES } from "../console-view.ts";
import { explain } from "../explain.ts";
import { focus, isField } from "../focus.ts";
import { formatCompact, sentence } from "../format.ts";
import { machinePart } from "../link.ts";
import { ScreenView } from "../screen/view.ts";
import { session } from "../session.ts";
import { startDefaultMachine } from "../start-up.tsx";
import { player } from "../tour/player.ts";
import { view } from "../view.ts";

/** What a phone's keyboard lacks. */
const EXTRA_KEYS = [
  ["Esc", "Escape", "\x1b"],
  ["Tab", "Tab", "\t"],
  ["←", "Left", "\x1b[D"],
  ["↑", "Up", "\x1b[A"],
  ["↓", "Down", "\x1b[B"],
  ["→", "Right", "\x1b[C"],
  ["|", "Vertical bar", "|"],
  ["/", "Slash", "/"],
] as const;

function KeyBar({ console }: { console: ConsoleView }): VNode {
  const [control, setControl] = useState(false);
  useLayoutEffect(() => {
    console.filterInput = (text) => {
      if (!control || text.length !== 1) return text;
      setControl(false);
      return String.fromCharCode(text.charCodeAt(0) & 0x1f);
    };
  }, [console, control]);
  // A press must not take the focus, or the on-screen keyboard would close.
  return (
    <div
      class="key-bar"
      role="group"
      aria-label="Extra keys"
      onMouseDown={(event) => event.preventDefault()}
      onClick={() => console.terminal.focus()}
    >
      <button aria-pressed={control} onClick={() => setControl(!control)}>
        Ctrl
      </button>
      {EXTRA_KEYS.map(([face, name, text]) => (
        <button key={name} aria-label={name} onClick={() => console.terminal.input(text)}>
          {face}
        </button>
      ))}
    </div>
  );
}

/** Says why no machine is running, and offers a button to continue. */
function Explanation(): VNode | null {
  const status = session.status.value;
  const progress = session.progress.value;
  const failure = session.failure.value;
  const halt = session.halt.value;
  if (status === "loading") {
    const loading = progress?.stage === "loading" && progress.total > 0;
    const amount = loading ? `${formatCompact(progress.loaded, "B")} of ${formatCompact(progress.total, "B")}` : "";
    return (
      <div class="cover">
        <h2>{progress?.stage === "starting" ? "Starting the machine" : "Loading the machine"}</h2>
        {loading ? <progress aria-label="Loading" value={progress.loaded} max={progress.total} /> : <progress aria-label="Loading" />}
        <p class="muted">{amount || "\u00a0"}</p>
      </div>
    );
  }
  if (status === "failed") {
    return (
      <div class="cover">
        <h2>The machine cannot start</h2>
        <p role="alert" data-failure>
          {sentence(failure!)}
        </p>
        <div class="row">
          <button onClick={() => perform(ACTIONS.machine)}>Change the machine</button>
          {machinePart(location.search) && <button onClick={() => session.attempt(startDefaultMachine)}>Start the default machine</button>}
          <button class="primary" onClick={() => perform(ACTIONS.run)}>
            Try again
          </button>
        </div>
      </div>
    );
  }
  if (!halt) return null;
  const bad = halt.reason === "crash" || halt.reason === "failure";
  return (
    <div class={bad ? "banner error" : "banner"}>
      <p role={bad ? "alert" : undefined}>{sentence(halt.message)}</p>
      <button class="primary" onClick={() => perform(ACTIONS.run)}>
        Start again
      </button>
    </div>
  );
}

export function ConsolePane(): VNode {
  const vm = session.vm.value;
  const theme = view.theme.value;
  const presenting = view.presenting.value;
  const zoom = view.zoom.value;
  const screenReader = view.screenReader.value;
  const screen = useRef<HTMLDivElement>(null);
  const [console, setConsole] = useState<ConsoleView>();

  useEffect(() => {
    // The terminal measures its font only once, so the font must load first.
    const { fontFamily } = getComputedStyle(screen.current!);
    const open = (): void => {
      const opened = new ConsoleView(screen.current!, { fontFamily, lineHeight: 1.1 });
      focus.screen = new ScreenView(screen.current!.parentElement!, {
        console: screen.current!,
        focusConsole: () => opened.terminal.focus(),
        report: (error) => session.notify(explain(error), "error"),
      });
      setConsole(opened);
    };
    void document.fonts.load(`1em ${fontFamily}`).then(open, open);
  }, []);

  useEffect(() => {
    const configure = (): void => {
      const { fontSize, color, backgroundColor } = getComputedStyle(screen.current!);
      console?.configure({
        fontSize: Math.round(Number.parseFloat(fontSize)),
        theme: { ...TERMINAL_THEMES[theme], foreground: color, background: backgroundColor },
        minimumContrastRatio: presenting ? 7 : 1,
        screenReaderMode: screenReader,
      });
    };
    configure();
    addEventListener("resize", configure);
    return () => removeEventListener("resize", configure);
  }, [console, theme, presenting, zoom, screenReader]);

  useLayoutEffect(() => {
    focus.terminal = console?.terminal;
    console?.attach(vm?.console);
    focus.screen?.attach(vm);
    // A new machine's console takes the focus, unless a dialog, a field or a tour needs the keys. On a phone, the keyboard would cover
    // half of the page.
    const areKeysNeeded = view.hasDialog || player.tour.value || isField(document.activeElement ?? document.body);
    if (vm && !areKeysNeeded && matchMedia("(pointer: fine)").matches) focus.screen?.focus();
  }, [console, vm]);

  return (
    <section class="console" aria-label="Console">
      <div class="stage">
        <div class="screen" ref={screen} />
      </div>
      <Explanation />
      {console && <KeyBar console={console} />}
    </section>
  );
}
