/**
 * Views of an application: its status now, and its report at the end.
 */
import type { Availability, MemberReport, MemberStatus, Reason, Report, State, Status } from "../model.ts"
import type { Application, Member } from "./member.ts"

export const stateOf = ({ pause, state }: Member): State =>
  state.stage === "running" && pause.isPaused ? "paused" : state.stage

const availabilityOf = (member: Member): Availability => {
  switch (stateOf(member)) {
    case "running":
    case "restarting":
      return member.state.availability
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

const counts = ({ group, state }: Member): boolean =>
  state.countsForReadiness && (group === undefined || (counts(group) && !group.state.isOnStandby))

const statusOf = (member: Member): MemberStatus => {
  const { isOnStandby, nextRunAt } = member.state
  const { lastFailure, restarts, startedAt } = member.history.facts
  const availability = availabilityOf(member)
  const isMissed = availability !== "available" && availability !== "degraded" && counts(member)
  return {
    path: member.path,
    parent: member.parent?.path,
    kind: member.kind,
    state: stateOf(member),
    availability: isMissed && !member.isCritical ? "degraded" : availability,
    ready: !isMissed || !member.isCritical,
    restarts,
    startedAt,
    lastFailure,
    history: [...member.history.runs],
    ...(nextRunAt === undefined ? {} : { nextRunAt }),
    ...(isOnStandby && stateOf(member) === "running" ? { standby: true } : {})
  }
}

/** The status by the latest checks. */
export const snapshot = (application: Application): Status => {
  const members = Array.from(application.members.values(), statusOf)
  const ready = application.phase === "running" && members.every((member) => member.ready)
  return { phase: application.phase, reason: application.reason, ready, members }
}

const entryOf = ({ backlog, history, path }: Member): MemberReport => {
  const { cut, ending, lastFailure, restarts, startMillis, stopMillis } = history.facts
  const left = backlog?.size() ?? 0
  return {
    path,
    ending,
    cause: ending === "stopped" || ending === "completed" ? undefined : lastFailure,
    startMillis,
    stopMillis,
    restarts,
    warnings: [...history.warnings],
    cut,
    ...(left === 0 ? {} : { left })
  }
}

export const reportOf = (application: Application, reason: Reason): Report => ({
  reason,
  members: Array.from(application.members.values(), entryOf)
})
