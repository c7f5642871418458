/**
 * Puts actors into an application as a Layer's members.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import type { Actor } from "../model.ts"
import type { Lifecycle } from "../../../Lifecycle.ts"
import { type Application, withApplication } from "../../lifecycle/application.ts"
import { describe } from "../../shared/causes.ts"
import { UnexpectedEndError } from "../../lifecycle/errors.ts"
import { wait } from "../../shared/flag.ts"
import { enrol } from "../../lifecycle/member.ts"
import { dismiss } from "../../lifecycle/tenure.ts"
import { checkActors, definitionOf, mustBecomeReady } from "../definition.ts"
import type { Escalation } from "./run.ts"
import { Supervisor } from "./supervisor.ts"

type Actors = ReadonlyArray<Actor<unknown, unknown>>

export const escalate = (actor: Supervisor, { outcome, path }: Escalation): void => {
  const { application } = actor
  application.problems.push(...actor.unreported.splice(0))
  if (outcome._tag === "Success") return application.requestStop({ _tag: "Ended", path, value: outcome.value })
  // The result tells of it only after the drain.
  if (application.reason === undefined && Runtime.getErrorReported(Cause.squash(outcome.cause))) {
    actor.fork(Effect.logError(`Stopping: ${path} failed: ${describe(outcome.cause)}`))
  }
  application.fail(path, outcome.cause)
}

export const supervise = (
  caller: string,
  application: Application,
  context: Context.Context<never>,
  actors: Actors
): Array<Supervisor> => {
  checkActors(caller, actors)
  // Effect copies all services after a few additions to a Context. From a flat one, an actor's own stay below that.
  const flat = Context.makeUnsafe(context.mapUnsafe)
  return actors.map((actor) => new Supervisor(application, flat, definitionOf(actor)))
}

/** Between the two tenures of a `restart` lies one turn of the scheduler. */
const isAboutToStart = (actor: Supervisor): boolean => actor.busy === "restart"

/** Ends the application once none of these actors runs or is about to. */
const stopWhenNoneIsLeft = Effect.fnUntraced(function* (application: Application, actors: ReadonlyArray<Supervisor>) {
  const { running, warning } = application.reached
  const isLeft = (actor: Supervisor): boolean => !warning.isSet && (actor.isActive || isAboutToStart(actor))
  yield* wait([running, warning])
  let last: Supervisor | undefined
  while (actors.some(isLeft)) {
    for (const actor of actors) {
      while (isLeft(actor)) {
        last = actor
        yield* actor.isActive ? wait([actor.tenure!.over, warning]) : Effect.yieldNow
      }
    }
  }
  application.requestStop({ _tag: "Ended", path: last?.path, value: undefined })
})

/** What depends on an actor that did not become ready must not start. Its failure is on record, so this has none. */
const awaitStarted = Effect.fnUntraced(function* (actor: Supervisor) {
  const { application, definition, path } = actor
  const { draining } = application.reached
  while (!actor.tenure!.ready.isSet) {
    if (draining.isSet) return yield* Effect.interrupt
    if (actor.isActive) yield* wait([actor.tenure!.ready, actor.tenure!.over, draining])
    else if (isAboutToStart(actor)) yield* Effect.yieldNow
    else if (!mustBecomeReady(definition)) return
    else {
      const error = new UnexpectedEndError({ path, message: `${path} was stopped before it was ready` })
      if (actor.tenure!.startFailure === undefined) application.fail(path, Cause.fail(error))
      return yield* Effect.interrupt
    }
  }
})

/** Starts actors together that stop together with `scope`, and waits until they are ready. */
export const mount = (
  caller: "Actor.layer" | "Actor.run",
  actors: Actors,
  scope: Scope.Scope
): Effect.Effect<Context.Context<never>, never, Lifecycle> =>
  Effect.uninterruptibleMask((restore) =>
    withApplication(caller, (application, context) => {
      const supervisors = supervise(caller, application, context, actors)
      const refusal = enrol(
        application,
        supervisors.flatMap((actor) => actor.tree)
      )
      if (refusal !== undefined) return refusal
      for (const actor of supervisors) {
        actor.cohort = supervisors
        actor.owner = { ended: (_, escalation) => escalation && escalate(actor, escalation) }
      }
      const started = supervisors.filter((actor) => actor.definition.options.autoStart !== false)
      for (const actor of started) actor.launch(true)
      if (caller === "Actor.run") application.fork(stopWhenNoneIsLeft(application, supervisors))
      const result = Effect.as(Effect.forEach(started, awaitStarted, { discard: true }), Context.empty())
      return Effect.andThen(
        Scope.addFinalizerExit(scope, (exit) => dismiss(supervisors, exit)),
        restore(result)
      )
    })
  )
