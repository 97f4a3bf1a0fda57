// Chromium's DevTools protocol with nothing added. Playwright makes every page that it attaches to count as shown.
import { once } from "node:events";
import { WebSocket } from "undici";

export async function connectDevTools(url) {
  const socket = new WebSocket(url);
  const waiting = new Map();
  let lastId = 0;
  socket.addEventListener("message", ({ data }) => {
    const { id, result, error } = JSON.parse(data);
    waiting.get(id)?.(error ? Promise.reject(new Error(error.message)) : result);
    waiting.delete(id);
  });
  await once(socket, "open");

  const send = (method, params = {}, sessionId = undefined) =>
    new Promise((resolve) => {
      waiting.set(++lastId, resolve);
      socket.send(JSON.stringify({ id: lastId, method, params, sessionId }));
    });

  /** The new tab is in front. */
  async function openTab(address) {
    const { targetId } = await send("Target.createTarget", { url: address });
    const { sessionId } = await send("Target.attachToTarget", { targetId, flatten: true });
    return {
      show: () => send("Target.activateTarget", { targetId }),
      async evaluate(expression) {
        const { result, exceptionDetails } = await send("Runtime.evaluate", { expression, awaitPromise: true, returnByValue: true }, sessionId);
        if (exceptionDetails) throw new Error(result.description);
        return result.value;
      },
    };
  }

  return { send, openTab };
}
