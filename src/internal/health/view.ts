/**
 * An application in words and JSON. No value of the application's own gets through but as text, so none can break the
 * encoding.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import type { Event, MemberStatus, Reason, Status } from "../../Lifecycle.ts"
import { type Application, describeReason } from "../lifecycle/application.ts"
import { describeError, errorsOf } from "../shared/causes.ts"
import { snapshot } from "../lifecycle/status.ts"

const keptEvents = 100
const longestError = 1000
const listedMembers = 20

export const errorText = (error: unknown): string => {
  try {
    const text = describeError(error)
    return text.length > longestError ? `${text.slice(0, longestError)}…` : text
  } catch {
    return "An error that cannot be shown"
  }
}

const outcomeOf = (exit: Exit.Exit<unknown, unknown>) => {
  const errors = errorsOf(exit)
  if (errors !== undefined) return { outcome: "failed", error: errorText(Cause.squash(errors)) }
  return { outcome: exit._tag === "Success" ? "succeeded" : "interrupted" }
}

const viewOfReason = (reason: Reason | undefined) =>
  reason && { ...reason, value: undefined, message: describeReason(reason) }

const viewOfMember = (member: MemberStatus) => ({
  ...member,
  lastFailure: member.lastFailure && errorText(Cause.squash(member.lastFailure)),
  history: member.history.map(({ exit, ...times }) => ({ ...times, ...outcomeOf(exit) }))
})

const viewOfEvent = (event: Event) => {
  switch (event._tag) {
    case "PhaseChanged":
      return { ...event, reason: viewOfReason(event.reason) }
    case "Ended":
      return { ...event, exit: undefined, ...outcomeOf(event.exit) }
    case "Warned":
      return { ...event, error: errorText(event.error) }
    default:
      return event
  }
}

/** The members that keep the start or the stop from going on. One that only waits for its own children is left out. */
const waitingFor = ({ members, phase, retiring }: Application): Array<string> => {
  if (phase === "running") return []
  const busy = phase === "starting" ? [...members.values()].filter(({ state }) => state === "starting") : [...retiring]
  const parents = new Set(busy.map(({ parent }) => parent))
  return busy.filter((member) => !parents.has(member)).map(({ path }) => path)
}

const viewOfApplication = (application: Application, events: ReadonlyArray<Event>) => {
  const { members, phase, ready, reason } = snapshot(application)
  const timeLeft = application.timeLeft()
  return {
    phase,
    ready,
    reason: viewOfReason(reason),
    now: application.date(),
    waitingFor: waitingFor(application),
    timeLeftMillis: timeLeft === Infinity ? undefined : Math.max(0, Math.round(timeLeft)),
    members: members.map(viewOfMember),
    events: events.map(viewOfEvent)
  }
}

/** Keeps the latest events while its Scope lasts, and gives the function that makes the body of `/status`. */
export const watchStatus = (application: Application): Effect.Effect<() => object, never, Scope.Scope> =>
  Effect.suspend(() => {
    const { listeners } = application.events
    const events: Array<Event> = []
    const keep = (event: Event) => {
      if (events.push(event) > keptEvents) events.shift()
    }
    return Effect.acquireRelease(
      Effect.sync(() => listeners.add(keep)),
      () => Effect.sync(() => listeners.delete(keep))
    ).pipe(Effect.as(() => viewOfApplication(application, events)))
  })

/** The body of `/readyz`. Anyone may read it, so it has no error and no label: they can hold secrets. */
export const explainReadiness = ({ members, phase, ready }: Status): string => {
  if (ready) return "ready"
  const late = members.filter((member) => !member.ready)
  const lines = late
    .slice(0, listedMembers)
    .map(({ availability, path, state }) => `${path} is ${state === "running" ? availability : state}`)
  if (late.length > listedMembers) lines.push(`and ${late.length - listedMembers} more`)
  return [phase === "running" ? "not ready" : `not ready: the phase is ${phase}`, ...lines].join("\n")
}
