// The entry of the paravisor's worker.
import { expose } from "comlink";
import { workerHost } from "#worker-host";
import { Paravisor } from "./service.ts";

void workerHost.port().then((port) => expose(new Paravisor(), port));
