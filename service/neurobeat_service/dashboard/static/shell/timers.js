// Polling, stopwatches, and cancellation with AbortSignal.

const RERUN_DELAY_MS = 100;

/** Starts a stopwatch, and returns a function that gives the elapsed seconds. */
export function stopwatch() {
  const monotonicStart = performance.now();
  const wallStart = Date.now();
  // The monotonic clock stops while the computer sleeps, and the wall clock can be set back. So use the longer time.
  return () => Math.max(performance.now() - monotonicStart, Date.now() - wallStart) / 1000;
}

/** Calls `cleanUp` when the signal aborts. */
export const onAbort = (signal, cleanUp) => signal.addEventListener("abort", cleanUp, { once: true });

/** Returns a function that gives a new AbortSignal and aborts the one before. `parentSignal` aborts them all. */
export function latestOnly(parentSignal) {
  let controller;
  onAbort(parentSignal, () => controller?.abort());
  return () => {
    controller?.abort();
    controller = new AbortController();
    if (parentSignal.aborted) controller.abort();
    return controller.signal;
  };
}

/**
 * Runs `task` now and then repeatedly, never twice at once. `intervalS` is the wait between runs: a number of seconds,
 * or a function that returns one. Returns a function that runs the task again as soon as possible.
 */
export function poll(task, intervalS, signal, { whenHidden = false } = {}) {
  const nextIntervalS = typeof intervalS === "function" ? intervalS : () => intervalS;
  let timer = 0;
  let isRunning = false;
  let needsRerun = false;
  async function run() {
    needsRerun = isRunning;
    if (isRunning || signal.aborted || (document.hidden && !whenHidden)) return;
    clearTimeout(timer);
    isRunning = true;
    try {
      await task();
    } finally {
      isRunning = false;
      if (!signal.aborted) timer = setTimeout(run, needsRerun ? RERUN_DELAY_MS : nextIntervalS() * 1000);
    }
  }
  document.addEventListener("visibilitychange", run, { signal });
  // A pending timer would keep its whole view in memory.
  onAbort(signal, () => clearTimeout(timer));
  run();
  return run;
}
