/**
 * The phases from `warning` to `stopped`.
 *
 * The order of the stop is that of the Layers' own Scopes, in which each member has a finalizer that returns in bounded
 * time. Only when something else holds those Scopes up are the members stopped from the application's list.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { capitalize } from "effect/String"
import { type Application, InsideLayers, lateness } from "./application.ts"
import { errorsOf } from "../shared/causes.ts"
import { type Flag, settle, wait } from "../shared/flag.ts"
import type { Job } from "../shared/job.ts"
import type { Member } from "./member.ts"
import { type Build, unnamedLayer } from "./startup.ts"
import { stopInReverse } from "./tenure.ts"

/** What a started application consists of, from the outside in. */
export interface Parts {
  /** The effect of `Lifecycle.use`. */
  readonly guest: Job | undefined
  readonly build: Build
  readonly scope: Scope.Closeable
}

const activeMembers = (application: Application): Array<Member> =>
  [...application.members.values()].filter((member) => member.group === undefined && member.isActive)

const closeInOrder = Effect.fnUntraced(function* (application: Application, { build, guest, scope }: Parts) {
  // Whoever asked for the stop gets to finish its step.
  yield* Effect.yieldNow
  for (const job of guest === undefined ? [build] : [guest, build]) {
    job.interrupt()
    yield* wait([job.done])
  }
  // Members that were made outside the Layers may use any service, and no Scope of ours holds them.
  const outsiders = activeMembers(application).filter(({ context }) => !Context.get(context, InsideLayers))
  const outermost = outsiders.filter(({ parent }) => parent?.isActive !== true)
  for (const members of [outermost, outsiders]) yield* stopInReverse(members, application.reason!)
  yield* Scope.close(scope, application.failure === undefined ? Exit.void : Exit.failCause(application.failure))
})

/** Returns when `closed` is set, or when in `forcing` it has used up a step with no member stopping. */
const awaitClosedOrStalled = Effect.fnUntraced(function* (application: Application, closed: Flag) {
  yield* wait([closed, application.reached.forcing])
  while (!closed.isSet) {
    const changed = application.retiringChanged.next
    if (application.retiring.size > 0) yield* wait([closed, changed])
    else if (!(yield* wait([closed, changed, application.expired], application.timeLeft() / 2))) return
    else if (application.expired.isSet && !changed.isSet) return
  }
})

const stopTheRest = Effect.fnUntraced(function* (application: Application) {
  yield* stopInReverse(activeMembers(application), application.reason!)
  while (application.retiring.size > 0) yield* wait([application.retiringChanged.next])
})

/** Runs the stop that has been asked for, to its end. */
export const stop: (application: Application, parts: Parts) => Effect.Effect<void> = Effect.fnUntraced(
  function* (application, parts) {
    const { reached } = application
    if (application.phase === "warning") for (const member of application.members.values()) member.notify?.()
    yield* wait([reached.draining], application.timeLeft())
    application.enter("draining")

    const closing = application.fork(closeInOrder(application, parts))
    const obstacle = (): string => (parts.guest?.done.isSet === false ? "the effect of Lifecycle.use" : unnamedLayer)
    application.remind([closing.done], () => (application.retiring.size === 0 ? obstacle() : undefined))
    closing.onExit((exit) => {
      const errors = errorsOf(exit)
      if (errors !== undefined) application.fail(undefined, errors)
    })
    const all = application.fork(
      Effect.andThen(awaitClosedOrStalled(application, closing.done), stopTheRest(application))
    )

    if (!(yield* wait([all.done, reached.forcing], application.timeLeft()))) application.enter("forcing")
    yield* wait([all.done])
    // With no time at all, the Scopes have not had a turn yet.
    yield* settle(closing.done)
    if (!closing.done.isSet) application.problem(lateness(undefined, "abandoned", capitalize(obstacle())))
  }
)
