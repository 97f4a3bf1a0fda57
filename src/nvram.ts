// The public API of "tabvisor/nvram".
export { describeVariable, type VariableInfo } from "./firmware/nvram/describe.ts";
export { enrol } from "./firmware/nvram/enrol.ts";
export { type CheckedImage, Nvram, type NvramStorage } from "./firmware/nvram/variable-services.ts";
export { Attribute, EfiStatus, GLOBAL_VARIABLE, IMAGE_SECURITY_DATABASE } from "./firmware/nvram/protocol.ts";
export { encodeSignatures, parseSignatures, type Signature } from "./firmware/nvram/signature-list.ts";
export type { Variable } from "./firmware/nvram/variable.ts";
export { authenticodeHash, type ImageVerdict, verifyImage } from "./firmware/nvram/verify-image.ts";
export { newNvramFile, type NewNvramOptions } from "./machine/create-store.ts";
export { openNvram, type OpenNvramOptions } from "./firmware/nvram/open-store.ts";
