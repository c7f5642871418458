/**
 * Removes the file of a Unix socket that a killed process has left, which would make `listen` fail with EADDRINUSE.
 */
import * as Effect from "effect/Effect"
import { lstatSync, unlinkSync } from "node:fs"
import * as Net from "node:net"

/** Tells the socket at `path` from one that takes its place. Fails if none is there. */
const identify = (path: string): Effect.Effect<string, unknown> =>
  Effect.try(() => lstatSync(path)).pipe(
    Effect.filterOrFail((stats) => stats.isSocket()),
    Effect.map(({ ctimeMs, ino }) => `${ino} ${ctimeMs}`)
  )

/** Any other error, such as that of a full backlog, may come from a server that is alive. */
const isRefused = (path: string): Effect.Effect<boolean> =>
  Effect.callback((resume) => {
    const probe = Net.connect(path)
      .on("connect", () => {
        probe.destroy()
        resume(Effect.succeed(false))
      })
      .on("error", (error: NodeJS.ErrnoException) => resume(Effect.succeed(error.code === "ECONNREFUSED")))
    return Effect.sync(() => probe.destroy())
  })

/** It never fails: whatever is still in the way, `listen` reports. */
export const removeStaleSocket = (path: string | undefined): Effect.Effect<void> =>
  Effect.gen(function* () {
    if (path === undefined) return
    const found = yield* identify(path)
    // Another process may have done the same meanwhile, and listen there by now.
    if ((yield* isRefused(path)) && (yield* identify(path)) === found) yield* Effect.try(() => unlinkSync(path))
  }).pipe(Effect.ignore)
