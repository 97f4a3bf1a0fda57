import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { errorMessage } from "../../src/base/errors.ts";
import type { FileInput, MachineOptions } from "../../src/index.ts";
import { parseOptions } from "../../src/config/options.ts";
import { bootFile, bootThroughUefi, hasUefi, NO_UEFI, withFiles } from "../dropped-files.ts";
import { sentence } from "../format.ts";
import { session } from "../session.ts";
import { closeDialog, Dialog } from "./dialog.tsx";
import { FileField } from "./file-field.tsx";

const MEMORY_SIZES = ["128M", "256M", "512M", "1G", "2G", "3G"];

function trimmed<T>(file: T): T {
  return (typeof file === "string" ? file.trim() : file) as T;
}

export function MachineDialog({ initial = session.options.peek() }: { initial?: MachineOptions }): VNode {
  // Memory is always given, so that the link describes a machine even when all else is the default.
  const [options, setOptions] = useState<MachineOptions>({ memory: "512M", ...initial });
  const [problem, setProblem] = useState<string>();
  const { kernel, initrd, igvm, cmdline, memory, cpu = "jit", trace = false, disks = [] } = options;

  const change = (changed: MachineOptions): void => {
    setOptions({ ...options, ...changed });
    setProblem(undefined);
  };
  const firmware = options.secureBoot ? "secure" : hasUefi(options) ? "uefi" : "none";
  const bootsDisks = firmware !== "none" && !kernel && !options.guest;
  const changeFirmware = (choice: string): void =>
    change(choice === "none" ? NO_UEFI : { ...bootThroughUefi(options), secureBoot: choice === "secure" });
  const changeDisk = (index: number, disk: FileInput | undefined): void =>
    change({ disks: disk === undefined ? disks.toSpliced(index, 1) : disks.toSpliced(index, 1, disk) });
  const onDrop = (event: DragEvent): void => {
    if (event.defaultPrevented) return;
    event.preventDefault();
    withFiles(options, [...(event.dataTransfer?.files ?? [])]).then(change, (error: unknown) => setProblem(errorMessage(error)));
  };
  const onSubmit = (event: Event): void => {
    event.preventDefault();
    const chosen = { ...options, kernel: trimmed(kernel), initrd: trimmed(initrd), igvm: trimmed(igvm), disks: disks.map(trimmed) };
    try {
      parseOptions(chosen);
    } catch (error) {
      return setProblem(errorMessage(error));
    }
    closeDialog();
    void session.attempt(() => session.start(chosen));
  };

  return (
    <Dialog title="Machine">
      <form onSubmit={onSubmit} onDrop={onDrop}>
        <div class="row fields">
          <label class="field">
            Memory
            <input type="text" list="memory-sizes" value={memory} onInput={(event) => change({ memory: event.currentTarget.value })} />
          </label>
          <datalist id="memory-sizes">
            {MEMORY_SIZES.map((size) => (
              <option key={size} value={size} />
            ))}
          </datalist>
          <label class="field">
            Processor
            <select value={cpu} onChange={(event) => change({ cpu: event.currentTarget.value === "jit" ? undefined : "interpreter" })}>
              <option value="jit">JIT</option>
              <option value="interpreter">Interpreter</option>
            </select>
          </label>
        </div>
        <div class="row fields">
          <label class="field">
            Firmware
            <select value={firmware} onChange={(event) => changeFirmware(event.currentTarget.value)}>
              <option value="none">None: load the kernel</option>
              <option value="uefi">UEFI</option>
              <option value="secure">UEFI with Secure Boot</option>
            </select>
          </label>
          <label class="field">
            Keep UEFI's variables as
            <input
              type="text"
              disabled={firmware === "none"}
              placeholder="Not kept"
              value={options.nvram ?? ""}
              onInput={(event) => change({ uefi: true, nvram: event.currentTarget.value || undefined })}
            />
          </label>
        </div>
        {firmware !== "none" && (
          <FileField
            label="First variables"
            placeholder="The defaults, or a URL of an NVRAM file"
            value={options.nvramFrom}
            onChange={(file) => change({ nvramFrom: file })}
          />
        )}
        {bootsDisks && <p class="muted">The machine boots from the first disk that has an EFI partition with a loader.</p>}
        <FileField
          label="Kernel"
          placeholder={`${bootsDisks ? "None" : "The built guest"}. Or a URL of a bzImage or vmlinux`}
          value={kernel}
          onChange={(file) => change(bootFile("kernel", file))}
        />
        <FileField label="Initrd" placeholder="None, or a URL" value={initrd} onChange={(file) => change({ initrd: file })} />
        <FileField
          label="IGVM file"
          placeholder="None, or a URL of one to load in place of a kernel"
          value={igvm}
          onChange={(file) => change(bootFile("igvm", file))}
        />
        <label class="field">
          Command line
          <input
            type="text"
            spellcheck={false}
            autocapitalize="off"
            placeholder={igvm || bootsDisks ? "None" : kernel ? "console=ttyS0" : "console=ttyS0 root=/dev/sda rw"}
            value={cmdline ?? ""}
            onInput={(event) => change({ cmdline: event.currentTarget.value || undefined })}
          />
        </label>
        {[...disks, undefined].map((disk, index) => (
          <FileField
            key={index}
            label={`Disk ${index + 1}`}
            placeholder="mem:1G, or a URL of an image"
            value={typeof disk === "object" && "disk" in disk ? disk.disk : disk}
            onChange={(file) => changeDisk(index, file)}
          />
        ))}
        <label class="check">
          <input
            type="checkbox"
            checked={options.paravisor ?? false}
            onChange={(event) => change({ paravisor: event.currentTarget.checked })}
          />
          Relay the disks through the paravisor
        </label>
        <label class="check">
          <input type="checkbox" checked={trace} onChange={(event) => change({ trace: event.currentTarget.checked })} />
          Trace from the first instruction
        </label>
        <p class="muted">
          Files that you choose or drop stay on this computer, and are not changed. All else goes into the page's link. Starting ends the
          present machine.
        </p>
        {problem && (
          <p class="problem" role="alert">
            {sentence(problem)}
          </p>
        )}
        <footer>
          <button type="button" onClick={() => setOptions({ memory: "512M" })}>
            Defaults
          </button>
          <button class="primary">Start</button>
        </footer>
      </form>
    </Dialog>
  );
}
