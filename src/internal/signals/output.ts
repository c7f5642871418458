/**
 * The process's stdout and stderr: the wait for a slow reader, and what to make of one that has gone.
 */
import { mergeMillis } from "./source.ts"

/** What a write fails with once the other end of a pipe, a socket or a terminal has gone. */
const readerGone: ReadonlyArray<unknown> = ["EPIPE", "ECONNRESET", "EIO"]

const outputs = (): Array<NodeJS.WriteStream> => [process.stdout, process.stderr]

/** The longest wait for the files of redirected output. The file that is busy may be another, such as a pipe being read. */
const redirectedMillis = 1000

/**
 * In a cluster, PM2 replaces `write` with one that goes to its log files, of which the stream knows nothing. It writes
 * through a file stream, whose requests Node lists. Those of `appendFile` are not listed on Node 26.
 */
const mayBeWritingToFile = (): boolean =>
  outputs().some((stream) => Object.hasOwn(stream, "write")) &&
  process.getActiveResourcesInfo().includes("FSReqCallback")

/** Bun's streams do not say what they hold, and only their end waits for it. */
const hidesPending = (stream: NodeJS.WriteStream): boolean => process.versions.bun !== undefined && !stream.isTTY

export const hasPendingOutput = (): boolean =>
  outputs().some((stream) => stream.writableLength > 0 || hidesPending(stream)) || mayBeWritingToFile()

const flushStream = (stream: NodeJS.WriteStream, isLast: boolean): Promise<unknown> =>
  new Promise((done) => {
    if (isLast && hidesPending(stream)) stream.on("error", done).end(() => done(null))
    else if (stream.writableLength > 0) stream.write("", done)
    else done(null)
  })

/** Resolves once all that has been written so far is delivered, or cannot be. `isLast` says that the exit follows. */
export const flushOutput = async ({ isLast }: { readonly isLast: boolean }): Promise<void> => {
  await Promise.all(outputs().map((stream) => flushStream(stream, isLast)))
  const deadline = performance.now() + redirectedMillis
  while (mayBeWritingToFile() && performance.now() < deadline) await new Promise((done) => setTimeout(done, 1))
}

/**
 * Drops the error of a reader that has gone, if the process is stopping: a Ctrl+C ends every process of a pipeline. At
 * any other time it stays the uncaught error that Node makes of it. Gives the function that undoes this.
 */
export const forgiveLostReader = (isStopping: () => boolean): (() => void) => {
  const raiseUnlessStopping = (error: unknown): void => {
    if (isStopping()) return
    // The reader may have died of a signal that has not reached this process yet.
    const raise = (): void => {
      if (!isStopping()) throw error
    }
    setTimeout(() => setImmediate(raise), mergeMillis).unref()
  }
  // A monitor runs before an error's listeners and counts as none, so an error that the program handles stays its own.
  const { errorMonitor } = process.getBuiltinModule("node:events")
  function monitor(this: NodeJS.EventEmitter, error: NodeJS.ErrnoException): void {
    if (readerGone.includes(error.code) && this.listenerCount("error") === 0) this.once("error", raiseUnlessStopping)
  }
  const streams: Array<NodeJS.EventEmitter> = outputs()
  for (const stream of streams) stream.on(errorMonitor, monitor)
  return () => {
    for (const stream of streams) stream.off(errorMonitor, monitor)
  }
}
