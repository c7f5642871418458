/**
 * Syncs SQLite to disk for offers alone, and once for all that arrive together. A claim or an acknowledgement is not
 * synced: it outlasts a killed process, and at worst a power cut has its event delivered again.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import { PersistedQueueError, type PersistedQueueStore } from "effect/persistence/PersistedQueue"
import * as Request from "effect/Request"
import * as RequestResolver from "effect/RequestResolver"
import * as Schedule from "effect/Schedule"
import * as Semaphore from "effect/Semaphore"
import { SqlClient } from "effect/sql/SqlClient"
import { isSqlError } from "effect/sql/SqlError"
import type { Room } from "./room.ts"
import { BacklogFull } from "./store.ts"

type Store = PersistedQueueStore["Service"]

/** One write within a batch. It succeeds with whether there was room for it. */
class Write extends Request.Class<{ readonly write: Effect.Effect<boolean, unknown> }, boolean, PersistedQueueError> {}

const full = new PersistedQueueError({ message: "There is no room", cause: new BacklogFull() })

const isLocked = ({ cause }: PersistedQueueError) => isSqlError(cause) && cause.reason._tag === "LockTimeoutError"

export const inBatches = Effect.fnUntraced(function* (store: Store, room: Room) {
  const sql = yield* SqlClient
  // A pragma acts as it is prepared, so it must not come from the cache of statements.
  const set = (...pragmas: ReadonlyArray<string>) =>
    Effect.forEach(pragmas, (pragma) => sql.unsafe(`PRAGMA ${pragma}`).unprepared)
  // The wait for another process's write blocks all of this one, its probes and signals too: so it is short.
  const forOffers = set("synchronous = FULL", "busy_timeout = 10")
  const forTheRest = set("synchronous = NORMAL", "busy_timeout = 250")
  const oneBatch = yield* Semaphore.make(1)
  yield* forTheRest

  const resolver = RequestResolver.make<Write>((entries) =>
    forOffers.pipe(
      Effect.andThen(sql.withTransaction(Effect.forEach(entries, ({ request }) => request.write))),
      Effect.ensuring(Effect.ignore(forTheRest)),
      (commit) => oneBatch.withPermit(commit),
      Effect.catchCause((cause) =>
        Effect.fail(new PersistedQueueError({ message: "The commit failed", cause: Cause.squash(cause) }))
      ),
      Effect.map((results) => entries.forEach((entry, index) => entry.completeUnsafe(Exit.succeed(results[index]))))
    )
  )

  // While another process holds the database a write tries again, for as long as its caller waits.
  const commit = (write: Effect.Effect<unknown, unknown>) =>
    Effect.request(new Write({ write: Effect.map(Effect.when(write, room.isLeft), Option.isSome) }), resolver).pipe(
      Effect.retry({ while: isLocked, schedule: Schedule.spaced("50 millis") }),
      Effect.flatMap((hadRoom) => (hadRoom ? Effect.void : Effect.fail(full)))
    )

  const offer: Store["offer"] = (options) => commit(Effect.andThen(store.offer(options), room.use))

  // No QUEUE_NAME has a dot.
  const trial = { name: ".probe", id: "probe", element: {}, isCustomId: false }
  const probe = commit(
    Effect.andThen(
      store.offer(trial),
      sql`DELETE FROM relay_queue WHERE id = ${trial.id} AND queue_name = ${trial.name}`
    )
  )
  return { store: { ...store, offer }, probe }
})
