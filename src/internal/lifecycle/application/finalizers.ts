/**
 * Reports the error of each finalizer when it happens. A Scope tells of its errors only once all of its finalizers have
 * ended, so one that hangs would hide the errors of the others for ever.
 */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { hasProperty } from "effect/Predicate"
import { type AnyCause, asFailure } from "../../shared/causes.ts"

type Finalizer = (exit: Exit.Exit<unknown, unknown>) => Effect.Effect<void>

/** It is called again with the same error by each Scope that the error passes through. */
export type OnError = (cause: AnyCause) => void

const watched = new WeakSet<Finalizer>()

/** The finalizer of a forked Scope has that Scope as its key. */
const isForkOf = (scope: Scope.Scope, key: unknown): key is Scope.Scope =>
  hasProperty(key, "strategy") && hasProperty(key, "parent") && key.parent === scope

/** Watches the finalizers that `scope` and its forks have now. One that is interrupted has failed. */
export const watchFinalizers = (scope: Scope.Scope, onError: OnError): void => {
  const { state } = scope
  if (state._tag !== "Open") return
  const watch = (key: unknown, finalizer: Finalizer): Finalizer => {
    if (isForkOf(scope, key)) watchFinalizers(key, onError)
    if (watched.has(finalizer)) return finalizer
    const reporting: Finalizer = (exit) =>
      Effect.catchCause(
        Effect.suspend(() => finalizer(exit)),
        (cause) => {
          const failure = asFailure(cause, "A finalizer")
          onError(failure)
          return Effect.failCause(failure) as Effect.Effect<never>
        }
      )
    watched.add(reporting)
    return reporting
  }
  if (state.finalizer !== undefined) state.finalizer = watch(state.finalizerKey, state.finalizer)
  for (const [key, finalizer] of state.finalizers ?? []) state.finalizers?.set(key, watch(key, finalizer))
}

/** `memoMap`, which lets `around` wrap the build of each Layer, in the Scope that the Layer is given. */
export const aroundEachLayer = (
  memoMap: Layer.MemoMap,
  around: <A, E, R>(build: Effect.Effect<A, E, R>, scope: Scope.Scope) => Effect.Effect<A, E, R>
): Layer.MemoMap => {
  const getOrElseMemoize: Layer.MemoMap["getOrElseMemoize"] = (layer, scope, construct) =>
    memoMap.getOrElseMemoize(layer, scope, (inner, own) =>
      around(
        Effect.suspend(() => construct(aroundEachLayer(inner, around), own)),
        own
      )
    )
  return Object.assign(Object.create(memoMap), { getOrElseMemoize })
}

/** `memoMap`, which watches the finalizers of each Layer. A Layer's Scope is no fork, so no other Scope leads to it. */
export const watchLayers = (memoMap: Layer.MemoMap, onError: OnError): Layer.MemoMap =>
  aroundEachLayer(memoMap, (build, scope) =>
    Effect.onExit(build, () => Effect.sync(() => watchFinalizers(scope, onError)))
  )
