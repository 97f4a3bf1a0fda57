import "./processor.css";
import type { VNode } from "preact";
import { session } from "../session.ts";
import { FileButton } from "../ui/file-button.tsx";
import { view } from "../view.ts";
import { Breakpoints } from "./processor/breakpoints.tsx";
import { Chooser } from "./processor/chooser.tsx";
import { Code } from "./processor/code.tsx";
import { Memory } from "./processor/memory.tsx";
import { Registers, Summary } from "./processor/registers.tsx";
import { holdsSymbols, isSymbolMap } from "./processor/symbols.ts";
import { loadSymbols, symbols, useTarget } from "./processor/target.ts";
import type { Panel, PanelProps } from "./registry.ts";

function ProcessorView({ vm }: PanelProps): VNode | null {
  const target = useTarget(vm);
  const fileName = symbols.value?.fileName;
  if (!target) return null;
  return (
    <>
      <Chooser target={target} />
      <Summary now={target.processor} />
      <Code target={target}>
        <FileButton class="quiet names" onFile={(file) => session.attempt(() => loadSymbols(file))}>
          <span>{fileName ? `Names: ${fileName}` : "Load System.map or vmlinux…"}</span>
        </FileButton>
      </Code>
      {target.isOtherKernel && (
        <p class="problem" role="alert">
          {fileName} belongs to another kernel than the one that is running, so its names are not used.
        </p>
      )}
      <Registers key={target.vp} now={target.processor}>
        <Breakpoints target={target} />
        <Memory target={target} />
      </Registers>
    </>
  );
}

/** Loads the file's names if it passes the test, and returns whether it did. */
async function takeIf(test: (file: File) => Promise<boolean>, file: File): Promise<boolean> {
  if (!(await test(file))) return false;
  await loadSymbols(file);
  return true;
}

export const panel: Panel = {
  id: "processor",
  title: "Processor",
  about: "Registers, code and breakpoints",
  icon: "processor",
  order: 30,
  component: ProcessorView,
  takeDrop: async (files) => files.length === 1 && takeIf(holdsSymbols, files[0]!),
  // Anywhere else on the page, a vmlinux is a kernel to boot.
  takeFile: async (file) => (await takeIf(isSymbolMap, file)) && (view.showPanel("processor"), true),
};
