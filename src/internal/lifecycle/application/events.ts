/**
 * Hands each event to every reader. A reader has a sliding buffer of its own, so a slow one delays nobody.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import * as Stream from "effect/Stream"
import type { Event } from "../model.ts"
import { Flag } from "../../shared/flag.ts"

const bufferSize = 1024

export class EventFeed {
  readonly listeners: Set<(event: Event) => void> = new Set()
  readonly ended: Flag = new Flag()

  publish(event: Event): void {
    for (const listener of this.listeners) listener(event)
  }

  readonly stream: Stream.Stream<Event> = Stream.unwrap(
    Effect.flatMap(Queue.sliding<Event, Cause.Done>(bufferSize), (queue) => {
      const offer = (event: Event): void => void Queue.offerUnsafe(queue, event)
      const end = (): void => void Queue.endUnsafe(queue)
      const subscribe = Effect.sync(() => {
        this.listeners.add(offer)
        this.ended.on(end)
      })
      const unsubscribe = Effect.sync(() => {
        this.listeners.delete(offer)
        this.ended.off(end)
      })
      return Effect.as(
        Effect.acquireRelease(subscribe, () => unsubscribe),
        Stream.fromQueue(queue)
      )
    })
  )
}
