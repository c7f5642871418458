/**
 * Hands each event to every reader. A reader has a sliding buffer of its own, so a slow one delays nobody.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Event } from "../model.ts"
import { Flag } from "../../shared/flag.ts"

const bufferSize = 1024

export class EventFeed {
  private readonly listeners = new Set<(event: Event) => void>()
  private readonly ended = new Flag()

  publish(event: Event): void {
    for (const listener of this.listeners) listener(event)
  }

  /** Ends the Stream of each reader, and of those that come later. */
  end(): void {
    this.ended.set()
  }

  /** Calls `onEvent` with each event, and `onEnd` after the last, until the Scope closes. */
  listen(onEvent: (event: Event) => void, onEnd: () => void = () => {}): Effect.Effect<void, never, Scope.Scope> {
    const subscribe = Effect.sync(() => {
      this.listeners.add(onEvent)
      this.ended.on(onEnd)
    })
    const unsubscribe = Effect.sync(() => {
      this.listeners.delete(onEvent)
      this.ended.off(onEnd)
    })
    return Effect.acquireRelease(subscribe, () => unsubscribe)
  }

  readonly stream: Stream.Stream<Event> = Stream.unwrap(
    Effect.flatMap(Queue.sliding<Event, Cause.Done>(bufferSize), (queue) => {
      const offer = (event: Event): void => void Queue.offerUnsafe(queue, event)
      const end = (): void => void Queue.endUnsafe(queue)
      return Effect.as(this.listen(offer, end), Stream.fromQueue(queue))
    })
  )
}
