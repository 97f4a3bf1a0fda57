import type { RefObject } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { droppedUploads } from "./picked.ts";
import type { Upload } from "./upload.ts";

/** Takes the files that are dropped anywhere on the panel that holds `ref`. A panel that is shown alone includes the room below it. */
export function usePanelDrop<Inside extends Element>(
  take: (uploads: Promise<Upload[]>) => void,
): { ref: RefObject<Inside | null>; hovering: boolean } {
  const ref = useRef<Inside>(null);
  const [hovering, setHovering] = useState(false);
  const latestTake = useRef(take);
  latestTake.current = take;
  useEffect(() => {
    const area = ref.current!.closest<HTMLElement>(".all > .panel, .panels")!;
    const unmounted = new AbortController();
    const listen = (type: "dragover" | "dragleave" | "drop", handle?: (data: DataTransfer) => void): void => {
      const listener = (event: DragEvent): void => {
        if (!event.dataTransfer?.types.includes("Files")) return;
        event.preventDefault();
        setHovering(type === "dragover");
        handle?.(event.dataTransfer);
      };
      area.addEventListener(type, listener, { signal: unmounted.signal });
    };
    listen("dragover");
    listen("dragleave");
    listen("drop", (data) => latestTake.current(droppedUploads(data)));
    return () => unmounted.abort();
  }, []);
  return { ref, hovering };
}
