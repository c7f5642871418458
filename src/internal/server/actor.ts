/**
 * What `Server.node` and `Server.grpc` share: making the server, becoming ready, draining and cutting.
 */
import * as Effect from "effect/Effect"
import { isPromiseLike } from "effect/Predicate"
import { setMaxListeners } from "node:events"
import * as Actor from "../../Actor.ts"
import type { ActorOptions, Factory } from "../../Server.ts"
import * as Definition from "../actor/definition.ts"
import { reportCut } from "../lifecycle/member.ts"
import * as Options from "../shared/options.ts"
import { announce, type Bound, type ListenError } from "./listen.ts"
import { serveUntil, type Watched } from "./watch.ts"

/** A server of either kind, from the moment that it exists. */
export interface Hosted extends Watched {
  readonly listen: Effect.Effect<Bound, ListenError>
}

/** Throws if the value is no server of its kind. */
export type Host = (caller: string, server: unknown, onDraining: () => void) => Hosted

const { awaitReady: _, ...actorRules } = Definition.rules

export const rules: Options.Rules<ActorOptions> = {
  ...actorRules,
  linger: Options.duration,
  onListening: Options.func
}

const run = (
  caller: string,
  stopping: Effect.Effect<unknown>,
  factory: Factory<unknown, unknown, unknown>,
  host: Host,
  options: ActorOptions<never, unknown> | undefined
): Effect.Effect<void, unknown, unknown> => {
  const draining = new AbortController()
  // Every open WebSocket or event stream may listen to it.
  setMaxListeners(0, draining.signal)
  let hosted: Hosted | undefined
  let isOver = false

  // In the same step as the server appears: one that was told to listen reports its failure on the next tick.
  const take = (server: unknown): Hosted => {
    hosted = host(caller, server, () => draining.abort())
    if (isOver) hosted.cut()
    return hosted
  }

  const make = Effect.suspend((): Effect.Effect<Hosted, unknown, unknown> => {
    const made = factory(draining.signal)
    if (Effect.isEffect(made)) return Effect.map(made, take)
    if (!isPromiseLike(made)) return Effect.succeed(take(made))
    const taken = made.then(take)
    return Effect.promise(() => taken)
  })

  const start = Effect.gen(function* () {
    const bound = yield* (yield* make).listen
    yield* announce(caller, options, bound)
    yield* Actor.ready
    return bound
  })

  // Only from within a microtask does the Promise of an async factory settle before the next tick.
  return Effect.promise(() => Promise.resolve()).pipe(
    Effect.andThen(Effect.raceFirst(start, Effect.as(stopping, undefined))),
    Effect.flatMap((bound) => {
      if (hosted === undefined) return Effect.void
      return bound === undefined ? hosted.drain : serveUntil(stopping, hosted, bound.address)
    }),
    Effect.ensuring(
      Effect.suspend(() => {
        isOver = true
        return reportCut(hosted?.cut() ?? 0)
      })
    )
  )
}

/** `check` throws on an impossible option. It gives the words that further messages begin with. */
export const define = <E, R>(
  name: string,
  factory: Factory<unknown, unknown, unknown>,
  options: ActorOptions<never, unknown> | undefined,
  { check, host }: { readonly check: () => string; readonly host: Host }
): Actor.Actor<E, R> =>
  Definition.toActor(
    name,
    { ...options, awaitReady: true },
    {
      ...Definition.definitionOf(Actor.graceful(name, (stopping) => run(check(), stopping, factory, host, options))),
      check: () => Options.checkValue(check(), "the factory", factory, Options.func)
    }
  )
