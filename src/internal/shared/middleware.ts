/**
 * Middleware, as tasks and actors share it.
 */
import type * as Effect from "effect/Effect"
import * as Options from "./options.ts"

/** Wraps work without changing its type. */
export type Middleware = <A, E, R>(work: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>

export const rule: Options.Rule = Options.either(Options.func, Options.arrayOf(Options.func))

/** A later middleware wraps an earlier one. */
export const apply = <A, E, R>(
  work: Effect.Effect<A, E, R>,
  middleware: Middleware | ReadonlyArray<Middleware> | undefined
): Effect.Effect<A, E, R> => {
  if (middleware === undefined) return work
  return typeof middleware === "function" ? middleware(work) : middleware.reduce((inner, wrap) => wrap(inner), work)
}
