// Chooses which of a file's platforms to run, and reads its processor's first state.

import { hex } from "../../base/inspect.ts";
import { formatSize, PAGE_SIZE } from "../../base/size.ts";
import type { ProcessorState } from "../../hv/processor-state.ts";
import { EFER_LONG_MODE_ACTIVE } from "../entry-state.ts";
import { contextVtl, nativeState, vsmState } from "./context.ts";
import { headerError, IgvmError, type Indexed } from "./error.ts";
import { appliesTo } from "./extent.ts";
import type { IgvmFile, PlatformType, SupportedPlatform, VpContext } from "./model.ts";

export const PLATFORM_NAMES: Readonly<Record<PlatformType, string>> = {
  native: "native",
  vsm: "VSM",
  sevSnp: "AMD SEV-SNP",
  tdx: "Intel TDX",
  sev: "AMD SEV",
  sevEs: "AMD SEV-ES",
  cca: "Arm CCA",
};

const PLATFORM_VERSION = 1;
const [CR0_PROTECTION, CR0_PAGING, CR4_PAE, CR4_FIVE_LEVELS, EFER_LONG_MODE_ENABLE] = [1n, 1n << 31n, 0x20n, 0x1000n, 0x100n];
const RFLAGS_ALWAYS_SET = 2n;

function contextsOf({ headers }: IgvmFile, { compatibilityMask }: SupportedPlatform): Indexed<VpContext>[] {
  return headers.flatMap((header, index) =>
    header.type === "vpContext" && appliesTo(header, compatibilityMask) ? [{ index, header }] : [],
  );
}

/** What a platform needs that this machine lacks, if anything. */
function lacking(file: IgvmFile, platform: SupportedPlatform): string | undefined {
  const { platformType, platformVersion, highestVtl } = platform;
  if (typeof platformType === "number") return `platform type ${platformType}`;
  if (platformType !== "native" && platformType !== "vsm") return PLATFORM_NAMES[platformType];
  if (platformVersion !== PLATFORM_VERSION) return `version ${platformVersion} of the ${PLATFORM_NAMES[platformType]} platform`;
  const vtls = contextsOf(file, platform).map(({ header }) => contextVtl(platformType, header.data));
  const vtl = vtls.length === 0 ? highestVtl : Math.max(...new Set(vtls));
  return vtl > 0 ? `VTL${vtl}` : undefined;
}

/** The platform that would run, native before VSM, or else what the file needs. */
export function choosePlatform(file: IgvmFile): { platform: SupportedPlatform } | { needs: string } {
  const platforms = file.headers.filter((header) => header.type === "supportedPlatform");
  if (platforms.every(({ platformType }) => platformType === "cca")) return { needs: `ARM64 with ${PLATFORM_NAMES.cca}` };
  if (file.architecture === "arm64") return { needs: "ARM64" };
  if (file.pageSize !== PAGE_SIZE) return { needs: `pages of ${formatSize(file.pageSize)}` };
  const needs = platforms.map((each) => lacking(file, each));
  const usable = platforms.filter((_, index) => needs[index] === undefined);
  const platform = usable.find(({ platformType }) => platformType === "native") ?? usable[0];
  return platform ? { platform } : { needs: needs.join(" or ") };
}

/** Processor 0's state before any relocation. The others wait for the guest to start them. */
export function initialState(file: IgvmFile, platform: SupportedPlatform): ProcessorState {
  const context = contextsOf(file, platform).find(({ header }) => header.vpIndex === 0);
  if (!context) throw new IgvmError("it has no VP context for processor 0, and the machine has no ROM at the reset vector");
  const { data } = context.header;
  const { state, unknown } = platform.platformType === "vsm" ? vsmState(data) : { state: nativeState(data) };
  if (unknown !== undefined) throw headerError(context, `it sets register ${hex(unknown)}, which the loader cannot`);

  const paging = (state.cr0 & CR0_PAGING) !== 0n;
  const longMode = paging && (state.efer & EFER_LONG_MODE_ENABLE) !== 0n;
  if (paging && (state.cr0 & CR0_PROTECTION) === 0n) throw headerError(context, "it has paging without protected mode");
  if (longMode && (state.cr4 & CR4_PAE) === 0n) throw headerError(context, "it has long mode without PAE");
  if (state.cr4 & CR4_FIVE_LEVELS) throw headerError(context, "it needs five-level paging, which this machine lacks");
  const efer = longMode ? state.efer | EFER_LONG_MODE_ACTIVE : state.efer & ~EFER_LONG_MODE_ACTIVE;
  return { ...state, efer, rflags: state.rflags | RFLAGS_ALWAYS_SET };
}
