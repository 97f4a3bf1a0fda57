import { host } from "#host";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { TEMPLATE_FILE } from "../guests/manifest.ts";
import { readWholeFile } from "./file-loader.ts";

/** The NVRAM file with Microsoft's keys, which the default guest's builder makes. Not for a machine's workers. */
export function loadMicrosoftTemplate(): Promise<Uint8Array<ArrayBuffer>> {
  return readWholeFile(host.guestLocation("default", TEMPLATE_FILE)).catch((error: unknown) => {
    throw new ConfigError(`the Microsoft template needs building with "npm run build:guest": ${errorMessage(error)}`, { cause: error });
  });
}
