import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { MAX_SLOTS } from "../../src/abi/memory.ts";
import { ConfigError } from "../../src/base/errors.ts";
import { isPackage } from "../../src/guests/kernels/is-package.ts";
import { GUEST_NAMES, type GuestName } from "../../src/guests/manifest.ts";
import type { DiskInput, FileInput, MachineOptions } from "../../src/index.ts";
import { bootFile, hasUefi, NO_UEFI, withFiles } from "../dropped-files.ts";
import { explain } from "../explain.ts";
import { filesIn, fillIn, MissingFile, missingIn } from "../local-files.ts";
import { NicFields } from "../network/nic-fields.tsx";
import { ScreenField } from "../screen/field.tsx";
import { session } from "../session.ts";
import { closeDialog, Dialog, DialogFooter } from "./dialog.tsx";
import { FileField } from "./file-field.tsx";

const MEMORY_SIZES = ["128M", "256M", "512M", "1G", "2G", "3G"];
const CPU_COUNTS = Array.from({ length: MAX_SLOTS }, (_, index) => index + 1);
const DEFAULTS: MachineOptions = { guest: "default", memory: "512M" };

function trimmed<T>(file: T): T {
  return (typeof file === "string" ? file.trim() || undefined : file) as T;
}

/** The options as the dialog edits them. It always names the guest, and shows the site's own files by short URLs. */
function editable(options: MachineOptions): MachineOptions {
  const { guest, kernel, initrd, igvm, disks, shares } = options;
  const short = <T,>(file: T): T => (typeof file === "string" ? (file.replaceAll(new URL(".", location.href).href, "") as T) : file);
  return {
    memory: DEFAULTS.memory,
    ...options,
    guest: guest ?? (kernel || igvm || hasUefi(options) ? undefined : "default"),
    kernel: short(kernel),
    initrd: short(initrd),
    igvm: short(igvm),
    disks: disks?.map(short),
    // A machine without shares gets the usual one if it comes to boot a built guest.
    shares: shares?.length ? shares : undefined,
  };
}

/** What a disk's field shows: its spelling, or the local file that it is made from. */
function shownDisk(disk: DiskInput | undefined): FileInput | undefined {
  if (typeof disk !== "object" || !("disk" in disk)) return disk;
  const files = filesIn(disk);
  return files.find((file) => file instanceof MissingFile) ?? files[0] ?? disk.disk;
}

export function MachineDialog({ initial = session.config.peek() }: { initial?: MachineOptions }): VNode {
  const [options, setOptions] = useState(() => editable(initial));
  const [problem, setProblem] = useState<string>();
  const [busy, setBusy] = useState(false);
  const form = useRef<HTMLFormElement>(null);
  const {
    guest,
    kernel,
    modules,
    initrd,
    igvm,
    cmdline,
    memory,
    cpus = 1,
    takeTurns = false,
    cpu = "jit",
    cpuModel = "v3",
    trace = false,
    disks = [],
  } = options;

  const change = (changed: MachineOptions): void => {
    setOptions((before) => ({ ...before, ...changed }));
    setProblem(undefined);
  };
  const firmware = options.secureBoot ? "secure" : hasUefi(options) ? "uefi" : "none";
  const hasGuestRoot = Boolean(kernel && (modules || isPackage(kernel)));
  const boots = (kernel && !hasGuestRoot) || igvm ? "file" : (guest ?? (firmware === "none" || hasGuestRoot ? "default" : "disks"));
  const hasBuiltRoot = boots !== "file" && boots !== "disks";
  const changeFirmware = (choice: string): void =>
    change(choice === "none" ? NO_UEFI : { igvm: undefined, igvmBase: undefined, uefi: true, secureBoot: choice === "secure" });
  const changeBoot = (choice: string): void => {
    const noFiles = { ...bootFile("kernel", undefined), initrd: undefined };
    change(
      choice === "disks" ? { ...noFiles, uefi: true } : { ...(hasGuestRoot ? { keep: undefined } : noFiles), guest: choice as GuestName },
    );
  };
  // Clearing the last boot file leads back to the guest, unless the firmware is there to boot the disks.
  const changeBootFile = (role: "kernel" | "igvm", file: FileInput | undefined): void =>
    change({ ...bootFile(role, file), guest: file || firmware !== "none" ? undefined : "default" });
  // A field that is cleared keeps its place, or the next disk would move under the user's typing.
  const changeDisk = (index: number, file: FileInput | undefined): void => {
    const isAwaited = file instanceof File && missingIn({ disks: disks.slice(index, index + 1) }).includes(file.name);
    change({ disks: disks.toSpliced(index, 1, isAwaited ? fillIn(disks[index]!, [file]) : (file ?? "")) });
  };
  const onFiles = (files: File[]): Promise<void> => withFiles(options, files).then(change, (error: unknown) => setProblem(explain(error)));
  const start = async (): Promise<void> => {
    const [missing] = missingIn(options);
    if (missing) throw new ConfigError(`choose ${missing} again, or remove it`);
    const files = {
      kernel: trimmed(kernel),
      modules: trimmed(modules),
      initrd: trimmed(initrd),
      igvm: trimmed(igvm),
      disks: disks.map(trimmed).filter(Boolean),
      net: [options.net ?? []].flat().filter(trimmed),
      nvmeRoot: hasBuiltRoot ? options.nvmeRoot : undefined,
    };
    const vm = await session.replace({ ...options, ...files }, { title: "Start another machine", action: "Start" });
    if (vm && form.current) closeDialog();
  };
  const onSubmit = (event: Event): void => {
    event.preventDefault();
    setProblem(undefined);
    setBusy(true);
    // If the user has closed the dialog meanwhile, an error becomes a notice.
    const report = (error: unknown): void =>
      form.current ? setProblem(explain(error)) : void session.attempt(() => Promise.reject(error));
    void start()
      .catch(report)
      .finally(() => setBusy(false));
  };

  return (
    <Dialog title="Machine" onFiles={onFiles}>
      <form ref={form} onSubmit={onSubmit}>
        <div class="row fields">
          <label class="field">
            Memory
            <input type="text" list="memory-sizes" value={memory} onInput={(event) => change({ memory: event.currentTarget.value })} />
          </label>
          <label class="field">
            Can grow to
            <input
              type="text"
              list="memory-sizes"
              placeholder="The same"
              value={options.maxMemory ?? ""}
              onInput={(event) => change({ maxMemory: event.currentTarget.value || undefined })}
            />
          </label>
          <datalist id="memory-sizes">
            {MEMORY_SIZES.map((size) => (
              <option key={size} value={size} />
            ))}
          </datalist>
          <label class="field">
            CPUs
            <select value={cpus} onChange={(event) => change({ cpus: Number(event.currentTarget.value) })}>
              {CPU_COUNTS.map((count) => (
                <option key={count} value={count}>
                  {count}
                </option>
              ))}
            </select>
          </label>
          {cpus > 1 && (
            <label class="field">
              They run
              <select
                value={takeTurns ? "turns" : "together"}
                onChange={(event) => change({ takeTurns: event.currentTarget.value === "turns" })}
              >
                <option value="together">Together, on an x86 host</option>
                <option value="turns">In turns</option>
              </select>
            </label>
          )}
          <label class="field">
            Level
            <select value={cpuModel} onChange={(event) => change({ cpuModel: event.currentTarget.value === "v2" ? "v2" : undefined })}>
              <option value="v3">x86-64-v3</option>
              <option value="v2">x86-64-v2</option>
            </select>
          </label>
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
            Boots
            <select value={boots} onChange={(event) => changeBoot(event.currentTarget.value)}>
              {GUEST_NAMES.map((name) => (
                <option key={name} value={name}>
                  The {name} guest
                </option>
              ))}
              <option value="disks">Your own system, through UEFI</option>
              {boots === "file" && <option value="file">The file below</option>}
            </select>
          </label>
          <label class="field">
            Firmware
            <select value={firmware} onChange={(event) => changeFirmware(event.currentTarget.value)}>
              <option value="none">None: load the kernel</option>
              <option value="uefi">UEFI</option>
              <option value="secure">UEFI with Secure Boot</option>
            </select>
          </label>
        </div>
        <ScreenField options={options} onChange={change} />
        <label class="check">
          <input type="checkbox" checked={options.tpm ?? false} onChange={(event) => change({ tpm: event.currentTarget.checked })} />
          Add a TPM, for testing
        </label>
        {boots === "disks" && <p class="muted">The machine boots from the first disk that has an EFI partition with a loader.</p>}
        {options.keep && <p class="muted">The guest's root disk keeps its changes in the layer "{options.keep}".</p>}
        {firmware !== "none" && (
          <>
            <label class="field">
              Keep UEFI's variables as
              <input
                type="text"
                placeholder="With the boot disk's layer, if it has one"
                value={options.nvram ?? ""}
                onInput={(event) => change({ uefi: true, nvram: event.currentTarget.value || undefined })}
              />
            </label>
            <FileField
              label="First variables"
              placeholder="The defaults, or a URL of an NVRAM file"
              value={options.nvramFrom}
              onChange={(file) => change({ nvramFrom: file })}
            />
          </>
        )}
        <FileField
          label="Kernel"
          placeholder={`${boots === "disks" ? "None" : "The built guest"}. Or a URL of a bzImage, a vmlinux or a linux-image .deb`}
          value={kernel}
          onChange={(file) => changeBootFile("kernel", file)}
        />
        {hasGuestRoot ? (
          <FileField
            label="Modules"
            placeholder="Those in the kernel's package, or a URL of a linux-modules .deb"
            value={modules}
            onChange={(file) => change({ modules: file })}
          />
        ) : (
          <FileField label="Initrd" placeholder="None, or a URL" value={initrd} onChange={(file) => change({ initrd: file })} />
        )}
        <FileField
          label="IGVM file"
          placeholder="None, or a URL of one to load in place of a kernel"
          value={igvm}
          onChange={(file) => changeBootFile("igvm", file)}
        />
        <label class="field">
          Command line
          <input
            type="text"
            spellcheck={false}
            autocapitalize="off"
            placeholder={
              igvm || boots === "disks"
                ? "None"
                : boots === "file"
                  ? "console=ttyS0"
                  : `console=ttyS0 root=/dev/${options.nvmeRoot ? "nvme0n1" : "sda"} rw`
            }
            value={cmdline ?? ""}
            onInput={(event) => change({ cmdline: event.currentTarget.value || undefined })}
          />
        </label>
        <label class="field">
          After a panic
          <select
            value={options.onPanic ?? "auto"}
            onChange={({ currentTarget: { value } }) => change({ onPanic: value === "stop" || value === "continue" ? value : undefined })}
          >
            <option value="auto">Go on only if the guest reboots or runs kdump</option>
            <option value="stop">Stop</option>
            <option value="continue">Go on</option>
          </select>
        </label>
        {(disks.at(-1) === "" ? disks : [...disks, ""]).map((disk, index) => (
          <FileField
            key={index}
            label={`Disk ${index + 1}`}
            placeholder="mem:1G, or a URL of an image"
            value={shownDisk(disk) || undefined}
            onChange={(file) => changeDisk(index, file)}
          />
        ))}
        {hasBuiltRoot && (
          <label class="check">
            <input
              type="checkbox"
              checked={options.nvmeRoot ?? false}
              onChange={(event) => change({ nvmeRoot: event.currentTarget.checked })}
            />
            Put the guest's root disk on NVMe
          </label>
        )}
        <NicFields net={options.net} onChange={(net) => change({ net })} />
        <label class="check">
          <input
            type="checkbox"
            checked={options.paravisor ?? false}
            onChange={(event) => change({ paravisor: event.currentTarget.checked })}
          />
          Relay the disks through the paravisor
        </label>
        <label class="check">
          <input
            type="checkbox"
            checked={boots === "mshv" || (options.nested ?? false)}
            disabled={boots === "mshv"}
            onChange={(event) => change({ nested: event.currentTarget.checked || undefined })}
          />
          Let the guest run child partitions
        </label>
        <label class="check">
          <input type="checkbox" checked={trace === true} onChange={(event) => change({ trace: event.currentTarget.checked })} />
          Trace from the first instruction
        </label>
        <label class="check">
          <input
            type="checkbox"
            checked={options.paused ?? false}
            onChange={(event) => change({ paused: event.currentTarget.checked || undefined })}
          />
          Pause before the first instruction
        </label>
        <p class="muted">
          Files that you choose or drop stay on this computer, and are not changed. The browser keeps what the guest writes to an image.
        </p>
        <DialogFooter problem={problem}>
          <button type="button" onClick={() => setOptions(DEFAULTS)}>
            Defaults
          </button>
          <button class="primary" disabled={busy}>
            Start
          </button>
        </DialogFooter>
      </form>
    </Dialog>
  );
}
