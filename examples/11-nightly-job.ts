// Purges old sessions every night at three, and once at the start. A failed purge is logged, and the next one comes on
// time. Press Ctrl+C during a purge, and it finishes first. Give a cron expression to see it sooner.
//
//   node examples/11-nightly-job.ts
//   node examples/11-nightly-job.ts "*/2 * * * * *"
import { Console, Effect, Schedule } from "effect"
import { Actor, Signals } from "effect-ensemble"

let purges = 0

const purge = Effect.fn("purge")(function* () {
  const number = ++purges
  if (number === 2) return yield* Effect.fail("the table is locked")
  yield* Console.log(`purge ${number} begins`)
  yield* Effect.sleep("500 millis")
  yield* Console.log(`purge ${number} is done`)
})

const nightly = Actor.scheduled("purge", {
  schedule: Schedule.cron(process.argv[2] ?? "0 3 * * *", "UTC"),
  handle: purge,
  runAtStart: true,
  handleTimeout: "10 minutes"
})

Actor.run([nightly]).pipe(Signals.runMain)
