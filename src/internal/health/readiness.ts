/**
 * The body of `/readyz`. Anyone may read it, so it has no error and no label: they can hold secrets.
 */
import type { Status } from "../../Lifecycle.ts"

const listedMembers = 20

export const explainReadiness = ({ members, phase, ready }: Status): string => {
  if (ready) return "ready"
  const late = members.filter((member) => !member.ready)
  const lines = late
    .slice(0, listedMembers)
    .map(({ availability, path, state }) => `${path} is ${state === "running" ? availability : state}`)
  if (late.length > listedMembers) lines.push(`and ${late.length - listedMembers} more`)
  return [phase === "running" ? "not ready" : `not ready: the phase is ${phase}`, ...lines].join("\n")
}
