// Runs beside the machine, in Node or in the page. `options` are those that `booted` was started with.
export async function measure(booted, options) {
  const Machine = booted.constructor;
  const timed = async (action) => {
    const start = performance.now();
    const result = await action();
    return [performance.now() - start, result];
  };
  const answering = async (starting) => {
    const vm = await starting;
    if ((await vm.exec("echo ready")).stdout !== "ready\n") throw new Error("a command gave the wrong output");
    return vm;
  };
  const writeMemory = async (vm) => {
    const times = [];
    while (times.length < 7) times.push((await timed(() => vm.exec("dd if=/dev/zero of=/dev/null bs=16M count=32")))[0]);
    return Math.min(...times);
  };
  await booted.pause();

  const [boot, original] = await timed(() => answering(Machine.start(options)));
  const untracked = await writeMemory(original);
  const [save, snapshot] = await timed(() => original.save());
  const tracked = await writeMemory(original);
  await original.stop();

  const [restore, copy] = await timed(() => Machine.restore(snapshot));
  const [firstCommand] = await timed(() => answering(copy));
  await copy.exec("while :; do head -c 1024k /dev/zero > /tmp/busy; done > /dev/null 2>&1 &");
  const { port1, port2 } = new MessageChannel();
  const [{ blackoutMs }, moved] = await Promise.all([copy.migrate(port1), answering(Machine.receive(port2))]);
  await moved.stop();
  return { boot, save, restore, firstCommand, blackoutMs, untracked, tracked, size: snapshot.size };
}
