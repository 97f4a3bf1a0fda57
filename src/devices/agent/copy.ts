// Copies a file into the guest through a command. Debian 13 has no daemon for the file copy service, so the built guests need this.

import { oneLine } from "../../base/errors.ts";
import type { CopyRequest, ReadPart } from "../file-copy/file-copy.ts";
import type { CommandApi } from "./module.ts";

/**
 * The file gets its name only when all of it is on the disk. The size is checked because a restored copy of the machine sees the input end
 * early. A link is followed, and a file that is replaced hands on its owner and mode.
 */
const SCRIPT = `
set -e
path=$1 size=$2 overwrite=$3
refuse() { echo "$1" >&2; exit 1; }
[ ! -L "$path" ] || path=$(readlink -f "$path") || refuse "its link leads nowhere"
[ ! -e "$path" ] || [ -f "$path" ] || refuse "it is not a regular file"
[ ! -e "$path" ] || $overwrite || refuse "the file exists"
folder=\${path%/*}/
mkdir -p "$folder"
part=$(mktemp "$folder.copy-XXXXXX")
trap 'rm -f "$part"' EXIT
trap 'exit 1' HUP INT TERM
cat > "$part"
[ "$(stat -c %s "$part")" = "$size" ] || refuse "the copy was cut short"
if [ -e "$path" ]; then
  $overwrite || refuse "the file exists"
  chown "$(stat -c %u:%g "$path")" "$part" 2> /dev/null || true
  chmod "$(stat -c %a "$path")" "$part" 2> /dev/null || true
else
  chmod 644 "$part" 2> /dev/null || true
fi
sync "$part"
mv -f "$part" "$path"
sync "$folder"
`;

export async function copyThroughAgent(commands: CommandApi, { path, size, overwrite }: CopyRequest, read: ReadPart): Promise<void> {
  const child = commands.spawn(["/bin/sh", "-c", SCRIPT, "copy", path, `${size}`, `${overwrite}`], { cwd: "/" });
  let hasExited = false;
  const exited = child.exited.finally(() => (hasExited = true));
  const feed = async (): Promise<void> => {
    const input = child.stdin.getWriter();
    try {
      for (let offset = 0; offset < size && !hasExited;) {
        const part = await read(offset);
        offset += part.length;
        await input.write(part);
      }
    } finally {
      await input.close().catch(() => undefined);
    }
  };
  const [code, complaint] = await Promise.all([exited, new Response(child.stderr).text(), feed()]);
  if (code !== 0) throw new Error(`cannot copy to ${path}: ${oneLine(complaint.trim()) || `the guest's command ended with ${code}`}`);
}
