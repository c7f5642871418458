import { Clock, Effect, Queue, Stream } from "effect"

export const filled = (...messages) => Effect.tap(Queue.unbounded(), (queue) => Queue.offerAll(queue, messages))

/** Wraps the handler as a broker does: a message is acknowledged when its call succeeds, and is otherwise kept. */
export const broker = (queue) => {
  const acknowledged: Array<string> = []
  const kept: Array<string> = []
  const take = (handle) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(restore(Queue.take(queue)), (message) =>
        Effect.onExit(restore(handle(message)), (exit) =>
          Effect.sync(() => (exit._tag === "Success" ? acknowledged : kept).push(message))
        )
      )
    )
  return { take, acknowledged, kept }
}

/** The four kinds of `take`, each made from a Queue. */
export const sources = {
  "a Queue": (queue) => queue,
  "an Effect": (queue) => Queue.take(queue),
  "a Stream": (queue) => Stream.fromEffectRepeat(Queue.take(queue)),
  "a source that wraps the handler": (queue) => broker(queue).take
}

/** A handler that runs `work` and writes down when each call began and ended, as "a1 0-1000". */
export const recorder = (work = (_input): Effect.Effect<unknown, unknown> => Effect.sleep(1000)) => {
  const calls: Array<string> = []
  const handle = (input = "call") =>
    Effect.flatMap(Clock.currentTimeMillis, (began) =>
      Effect.ensuring(
        work(input),
        Effect.map(Clock.currentTimeMillis, (ended) => calls.push(`${input} ${began}-${ended}`))
      )
    )
  return { calls, handle }
}

export const entryOf = (report, path: string) => report.members.find((member) => member.path === path)
