// The entry of the paravisor's worker.
import { expose } from "comlink";
import { thread } from "#thread";
import { Paravisor } from "./service.ts";

void thread.port().then((port) => expose(new Paravisor(), port));
