/**
 * Reads an AsyncIterable, and closes it as `for await` would. It also closes a stream that is quiet, whose iterator
 * would not act on `return()` before the next item had come.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"

/** What the reader of a source needs of it. `close` is run once, whether or not anything was pulled. */
export interface Puller {
  readonly pull: Effect.Effect<ReadonlyArray<unknown>, unknown>
  readonly close: (exit: Exit.Exit<unknown, unknown>) => Effect.Effect<void>
}

interface WebStream {
  getReader(): { read(): Promise<IteratorResult<unknown>>; cancel(): Promise<void>; releaseLock(): void }
}

const hasMethod = <K extends string>(value: unknown, name: K): value is Record<K, () => unknown> =>
  Predicate.hasProperty(value, name) && typeof value[name] === "function"

const isWebStream = (value: unknown): value is WebStream => hasMethod(value, "getReader") && hasMethod(value, "pipeTo")

/** Unlike the stream's own iterator, its reader can cancel a read that is pending. */
const iterateWebStream = (stream: WebStream): AsyncIterator<unknown> => {
  const reader = stream.getReader()
  let isOpen = true
  const release = () => {
    isOpen = false
    reader.releaseLock()
  }
  return {
    next: async () => {
      const result = await reader.read().catch((error: unknown) => (release(), Promise.reject(error)))
      if (result.done) release()
      return result
    },
    return: async () => {
      if (isOpen) await reader.cancel().finally(release)
      return { done: true, value: undefined }
    }
  }
}

/** To destroy a request that a server has received would close its connection, before the response is sent. */
const destroyNodeStream = (items: unknown): void => {
  const isRequest =
    Predicate.hasProperty(items, "httpVersion") && Predicate.hasProperty(items, "method") && items.method
  if (!isRequest && hasMethod(items, "pipe") && hasMethod(items, "destroy")) items.destroy()
}

export const fromAsyncIterable = (items: AsyncIterable<unknown>): Puller => {
  let made: AsyncIterator<unknown> | undefined
  let state: "idle" | "reading" | "ended" = "idle"
  const iterator = () => (made ??= isWebStream(items) ? iterateWebStream(items) : items[Symbol.asyncIterator]())
  const next = async () => {
    state = "reading"
    try {
      const result = await iterator().next()
      state = result.done ? "ended" : "idle"
      return result
    } catch (error) {
      state = "idle"
      throw error
    }
  }
  const leave = async () => {
    try {
      await iterator().return?.()
    } finally {
      destroyNodeStream(items)
    }
  }
  return {
    pull: Effect.flatMap(Effect.promise(next), (result) =>
      result.done ? Cause.done() : Effect.succeed([result.value])
    ),
    close: () =>
      Effect.suspend(() => {
        if (state !== "reading") return state === "ended" ? Effect.void : Effect.promise(leave)
        // `return()` may not settle before the pending `next()` does, so nobody waits for it.
        leave().catch(() => {})
        return Effect.sync(() => destroyNodeStream(items))
      })
  }
}
