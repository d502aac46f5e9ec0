// Lifetimes, repeats and stopwatches.

/** Seconds since now. One of the two clocks stops in sleep and the other can be set back, so the longer time holds. */
export function stopwatch() {
  const [steady, wall] = [performance.now(), Date.now()];
  return () => Math.max(performance.now() - steady, Date.now() - wall) / 1000;
}

export const onAbort = (signal, end) => signal.addEventListener("abort", end, { once: true });

/** Each call of the result ends what the call before began, and gives a new signal. All end with `parent`. */
export function succession(parent) {
  let life;
  onAbort(parent, () => life?.abort());
  return () => {
    life?.abort();
    life = new AbortController();
    if (parent.aborted) life.abort();
    return life.signal;
  };
}

/** Runs `work` now and after each pause, never twice at once. The result runs it again as soon as may be. */
export function repeat(work, pauseS, signal, { whenHidden = false } = {}) {
  let [timer, isRunning, isDue] = [0, false, false];
  async function run() {
    isDue = isRunning;
    if (isRunning || signal.aborted || (document.hidden && !whenHidden)) return;
    clearTimeout(timer);
    isRunning = true;
    try {
      await work();
    } finally {
      isRunning = false;
      if (!signal.aborted) timer = setTimeout(run, isDue ? 100 : pauseS() * 1000);
    }
  }
  document.addEventListener("visibilitychange", run, { signal });
  // A waiting timer would keep its whole view in memory.
  onAbort(signal, () => clearTimeout(timer));
  run();
  return run;
}
