// The entry of the processor's worker.
import { workerHost } from "#worker-host";
import { serveProcessor } from "./worker/runner.ts";

void workerHost.port().then((port) => serveProcessor(port, workerHost.compiler));
