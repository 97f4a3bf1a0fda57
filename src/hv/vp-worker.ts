// The entry of the processor's worker.
import { thread } from "#thread";
import { serveProcessor } from "./worker/runner.ts";

void thread.port().then((port) => serveProcessor(port, thread.compiler));
