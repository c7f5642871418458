/**
 * The process's stdout and stderr, as the process ends.
 */
/** The longest wait for a reader of the process's output. */
const flushMillis = 1000

export const flush = (stream: NodeJS.WriteStream): Promise<void> =>
  new Promise((resolve) => {
    if (stream.writableLength === 0) return resolve()
    setTimeout(resolve, flushMillis)
    stream.write("", () => resolve())
  })
