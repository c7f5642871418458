/**
 * Where the fibers wait. Finding that out costs the application time, so the page asks only at a click, and once for
 * each wait of the start or the stop that has become long.
 */
import type { StatusJson } from "../src/internal/health/model.ts"
import type { Stack } from "../src/internal/stacks/model.ts"
import { linesOf } from "../src/internal/stacks/text.ts"
import { byId, make, say, toned, update } from "./dom.ts"
import { timeOfDay } from "./format.ts"

/** As for the log's "Still waiting for". */
const longMillis = 5000
const shownMembers = 50

/** What the application was last seen waiting for, and whether its stacks have been fetched. */
let wait = { key: "", seenAt: 0, stacks: "none" as "none" | "wanted" | "shown" }

export const wantsStacks = (): boolean => wait.stacks === "wanted"

export const requestStacks = (): void => {
  wait.stacks = "wanted"
}

const isWaiting = ({ phase }: StatusJson): boolean => phase !== "running" && phase !== "warning"

const waitedMillis = ({ events, members, now, phase, waitingFor }: StatusJson): number => {
  const since =
    phase === "starting"
      ? members.find(({ path }) => path === waitingFor[0])?.startedAt
      : events.find((event) => event._tag === "PhaseChanged" && event.phase === "draining")?.at
  return now - (since ?? wait.seenAt)
}

const rowsOf = (all: ReadonlyArray<Stack>, status: StatusJson): Array<HTMLElement> => {
  const awaited = status.waitingFor.length === 0 ? [undefined] : status.waitingFor
  const paths = isWaiting(status) ? awaited : [...new Set(all.map(({ path }) => path))]
  const rows = paths.slice(0, shownMembers).map((path) => {
    const lines = linesOf(all.filter((stack) => stack.path === path))
    return make(
      "tr",
      {},
      make("td", {}, path === undefined ? toned("plain", "no member") : make("span", { class: "name" }, path)),
      make(
        "td",
        { class: "wide" },
        ...(lines.length === 0 ? [toned("plain", "No line is known")] : []),
        ...lines.map((line) => make("div", { class: "stack" }, line))
      )
    )
  })
  const note = (text: string) => make("tr", {}, make("td", { colspan: 2 }, toned("plain", text)))
  if (paths.length > shownMembers) rows.push(note(`and ${paths.length - shownMembers} more`))
  return rows.length === 0 ? [note("No line is known")] : rows
}

export const showStacks = (status: StatusJson): void => {
  const key = JSON.stringify([status.phase, status.waitingFor.slice(0, shownMembers)])
  if (key !== wait.key) {
    wait = { key, seenAt: status.now, stacks: wantsStacks() ? "wanted" : "none" }
    byId("stacks-section").hidden = true
  }
  if (status.stacks !== undefined) {
    wait.stacks = "shown"
    update(byId("stacks"), rowsOf(status.stacks, status))
    say("stacks-time", `at ${timeOfDay(status.now)}`)
    byId("stacks-section").hidden = false
  } else if (wait.stacks === "none" && isWaiting(status) && waitedMillis(status) >= longMillis) requestStacks()
}
