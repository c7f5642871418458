/**
 * Views of an application: its status now, and its report at the end.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Availability, MemberStatus, Report, State, Status } from "../../Lifecycle.ts"
import type { Application } from "./application.ts"
import type { Member } from "./member.ts"

export const stateOf = (member: Member): State =>
  member.state === "running" && member.paused ? "paused" : member.state

const availabilityOf = (member: Member): Availability => {
  switch (stateOf(member)) {
    case "running":
    case "restarting":
      return member.availability
    case "paused":
      return member.availabilityWhenPaused
    case "stopped":
    case "failed":
    case "abandoned":
      return "gone"
    default:
      return "unavailable"
  }
}

const isOptional = (member: Member): boolean =>
  member.optional || (member.group !== undefined && isOptional(member.group))

const statusOfMember = (member: Member): MemberStatus => {
  const availability = availabilityOf(member)
  return {
    path: member.path,
    parent: member.parent?.path,
    kind: member.kind,
    state: stateOf(member),
    availability,
    ready: availability === "available" || availability === "degraded" || isOptional(member),
    restarts: member.restarts,
    startedAt: member.startedAt,
    lastFailure: member.lastFailure,
    history: [...member.history],
    ...(member.nextRunAt === undefined ? {} : { nextRunAt: member.nextRunAt })
  }
}

/** The status by the latest checks. */
export const snapshot = (application: Application): Status => {
  const members = Array.from(application.members.values(), statusOfMember)
  const ready = application.phase === "running" && members.every((member) => member.ready)
  return { phase: application.phase, reason: application.reason, ready, members }
}

/** True for a `check`, which must neither start itself again nor wait for itself. */
export const InsideCheck = Context.Reference<boolean>("effect-ensemble/InsideCheck", { defaultValue: () => false })

/** Runs all checks at once. It joins one that is running already. */
export const runChecks = (application: Application): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    if (fiber.getRef(InsideCheck)) return Effect.void
    const checks = [...application.members.values()].flatMap((member) => member.check?.() ?? [])
    return Effect.all(checks, { discard: true })
  })

export const reportOf = (application: Application): Report => ({
  reason: application.reason!,
  members: Array.from(application.members.values(), (member) => ({
    path: member.path,
    ending: member.ending,
    cause: member.ending === "stopped" || member.ending === "completed" ? undefined : member.lastFailure,
    startMillis: member.startMillis,
    stopMillis: member.stopMillis,
    restarts: member.restarts,
    warnings: [...member.warnings],
    cut: member.cut
  }))
})
