/** Work that waits at known lines. A test finds a line by the comment at its end. */
import { Effect } from "effect"

export const sendInvoice = Effect.fn("sendInvoice")(function* (_id: number) {
  yield* Effect.void
  yield* Effect.never // send
})

export const handle = Effect.fnUntraced(function* (id: number) {
  yield* sendInvoice(id) // handle
})

export const connect = Effect.gen(function* () {
  yield* Effect.promise(() => new Promise(() => {})) // connect
})

export const flush = (): Effect.Effect<void> =>
  Effect.gen(function* () {
    yield* Effect.uninterruptible(Effect.never) // flush
  })

export function around(work: Effect.Effect<unknown, unknown>) {
  return Effect.gen(function* () {
    yield* work // around
  })
}

export const query = Effect.fn("db.query")(() => Effect.never) // query

export const report = Effect.fn(function* () {
  yield* query() // report
})
