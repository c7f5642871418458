/**
 * The top of the page: the phase, a summary, and a notice of whatever needs attention.
 */
import type { MemberJson, StatusJson } from "../src/internal/health/model.ts"
import type { Phase } from "../src/Lifecycle.ts"
import { byId, make, say, update } from "./dom.ts"
import { failuresInARow } from "./failing.ts"
import { duration, list, timeOfDay } from "./format.ts"
import { type Tone, tones } from "./tones.ts"

const phases: ReadonlyArray<Phase> = ["starting", "running", "warning", "draining", "forcing", "stopped"]

/** If `title` is a phase, it is marked in the row of phases too. */
const showTitle = (title: Phase | "locked" | "no answer", tone: Tone): void => {
  document.title = `${title} · ${location.host}`
  say("phase", title, tone)
  const current = { "aria-current": "step", "data-tone": tone }
  const steps = phases.map((phase) => make("li", phase === title ? current : {}, phase))
  update(byId("phases"), steps)
}

const noticeFor = ({ members, now, phase, timeLeftMillis, waitingFor }: StatusJson): string => {
  if (phase === "running") {
    const naming = (lead: string, isNamed: (member: MemberJson) => boolean): Array<string> => {
      const paths = members.filter(isNamed).map(({ path }) => path)
      return paths.length === 0 ? [] : [`${lead}: ${list(paths)}`]
    }
    const failing = naming("Keeps failing", (member) => failuresInARow(member, now) > 0)
    return [...naming("Not ready", (member) => !member.ready), ...failing].join(" · ")
  }
  // Rounded up, so that it reads 0s only when the time is over.
  const left = timeLeftMillis === undefined ? "" : ` · ${duration(timeLeftMillis + 999)} left in ${phase}`
  if (phase === "warning") return `Still serving, while traffic moves away${left}`
  return `Waiting for ${list(waitingFor) || "work that is no member"}${left}`
}

export const showHeader = (status: StatusJson): void => {
  const { members, phase, ready, reason } = status
  const tone = phase === "running" && !ready ? "warn" : tones[phase]
  const count = `${members.length} ${members.length === 1 ? "member" : "members"}`
  showTitle(phase, tone)
  say("summary", [ready ? "Ready" : "Not ready", count, ...(reason ? [`Stopping: ${reason.message}`] : [])].join(" · "))
  say("notice", noticeFor(status), phase === "running" ? "warn" : tone)
}

export const showLocked = (wasRefused: boolean): void => {
  showTitle("locked", "plain")
  say("notice", wasRefused ? "That token was refused" : "", "bad")
}

/** Silence is no alarm if the application was last seen stopping. */
export const showNoAnswer = (latest: StatusJson | undefined): void => {
  showTitle("no answer", latest?.reason ? "plain" : "bad")
  say("summary", latest ? `Last seen ${latest.phase}, at ${timeOfDay(latest.now)}` : "")
  say("notice", "")
}
