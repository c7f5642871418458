import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as Group from "effect-ensemble/Group"
import * as Throttle from "effect-ensemble/Throttle"
import assert from "node:assert/strict"
import { getHeapStatistics } from "node:v8"
import { serve } from "../harness/worker.ts"
import { effectTask, retry, timeout } from "./effectWork.ts"
import { checkDone, concurrency, type Job, timed } from "./work.ts"

const drain = async (items: Iterable<number>, { work, size }: Job) => {
  const outcomes = Group.stream(items, effectTask(work), { concurrency })
  assert.equal(await Effect.runPromise(Stream.runCount(outcomes)), size)
}

/** Feeds a contender from a generator, so that only what the contender keeps can fill the heap. */
const generated = (contender: (items: Iterable<number>, job: Job) => Promise<unknown>) => async (job: Job) => {
  let peak = 0
  function* items() {
    for (let item = 0; item < job.size; item++) {
      if (item % 1000 === 0) peak = Math.max(peak, getHeapStatistics().used_heap_size)
      yield item
    }
  }
  const began = performance.now()
  await contender(items(), job)
  const seconds = (performance.now() - began) / 1000
  checkDone(job.size)
  return { seconds, peakMegabytes: peak / 2 ** 20 }
}

serve({
  forEach: timed((items, { work }) => Effect.runPromise(Group.forEach(items, effectTask(work), { concurrency }))),
  withOptions: timed((items, { work }) =>
    Throttle.make({ concurrency }).pipe(
      Effect.flatMap((throttle) => Group.forEach(items, effectTask(work), { concurrency, throttle, timeout, retry })),
      Effect.scoped,
      Effect.runPromise
    )
  ),
  fork: timed((items, { work }) => {
    const task = effectTask(work)
    const body = Effect.gen(function* () {
      for (const item of items) yield* Group.fork(task(item))
    })
    return Effect.runPromise(Group.run(body, { concurrency }))
  }),
  stream: timed(drain),
  longForEach: generated((items, { work }) =>
    Effect.runPromise(Group.forEach(items, effectTask(work), { concurrency, discard: true }))
  ),
  longStream: generated(drain)
})
